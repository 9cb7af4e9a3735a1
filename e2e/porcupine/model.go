package main

import (
	"fmt"

	"github.com/anishathalye/porcupine"
)

// record is one line of a history. Values are numbers that are written once each, and 0 stands for a missing key.
type record struct {
	Client int    `json:"client"`
	Kind   string `json:"kind"` // get, put, delete or swap
	Key    string `json:"key"`
	// Value is what a get returned, or what a put or swap wrote.
	Value uint64 `json:"value"`
	// Expected is the value that a swap replaces.
	Expected uint64 `json:"expected"`
	// Done says whether a swap found that value, or a delete found the key.
	Done bool  `json:"done"`
	Call int64 `json:"call"`
	// Return is missing if the outcome is unknown. Such a write may take effect at any later time, or never.
	Return *int64 `json:"return"`
}

// step applies r to a key that holds state, and says whether r's result fits.
func step(state uint64, r record) (bool, uint64) {
	unknown := r.Return == nil
	switch r.Kind {
	case "get":
		return unknown || r.Value == state, state
	case "put":
		return true, r.Value
	case "delete":
		return unknown || r.Done == (state != 0), 0
	case "swap":
		if state == r.Expected {
			return unknown || r.Done, r.Value
		}
		return unknown || !r.Done, state
	}
	return false, state
}

// register models one key. A history is linearizable if that of each of its keys is.
var register = porcupine.Model{
	Init: func() any { return uint64(0) },
	Step: func(state, input, _ any) (bool, any) { return step(state.(uint64), input.(record)) },
	DescribeOperation: func(input, _ any) string {
		r := input.(record)
		return fmt.Sprintf("%s value=%d expected=%d done=%t", r.Kind, r.Value, r.Expected, r.Done)
	},
}
