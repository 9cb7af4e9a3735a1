package main

import (
	"strings"
	"testing"

	"github.com/anishathalye/porcupine"
)

func TestVerdicts(t *testing.T) {
	const first = `{"kind":"put","value":1,"call":0,"return":1}`
	cases := []struct {
		name, rest string
		want       porcupine.CheckResult
	}{
		{"a read beside a write may miss it",
			`{"kind":"put","value":2,"call":2,"return":5} {"kind":"get","value":1,"call":3,"return":4}`, porcupine.Ok},
		{"a read after a write may not",
			`{"kind":"put","value":2,"call":2,"return":3} {"kind":"get","value":1,"call":4,"return":5}`, porcupine.Illegal},
		{"an unknown write may land late",
			`{"kind":"put","value":2,"call":2} {"kind":"get","value":1,"call":4,"return":5}
			 {"kind":"get","value":2,"call":6,"return":7}`, porcupine.Ok},
		{"but not twice",
			`{"kind":"put","value":2,"call":2} {"kind":"get","value":2,"call":3,"return":4}
			 {"kind":"delete","done":true,"call":5,"return":6} {"kind":"get","value":2,"call":7,"return":8}`, porcupine.Illegal},
		{"two swaps cannot both win",
			`{"kind":"swap","expected":1,"value":2,"done":true,"call":2,"return":5}
			 {"kind":"swap","expected":1,"value":3,"done":true,"call":2,"return":5}`, porcupine.Illegal},
		{"a swap cannot lose to nobody",
			`{"kind":"swap","expected":1,"value":2,"call":2,"return":3}`, porcupine.Illegal},
		{"a delete sees the key", `{"kind":"delete","call":2,"return":3}`, porcupine.Illegal},
	}
	for _, c := range cases {
		keys, err := read(strings.NewReader(first + c.rest))
		if err != nil {
			t.Fatal(err)
		}
		if _, got := check(keys); got != c.want {
			t.Errorf("%s: got %s, want %s", c.name, got, c.want)
		}
	}
}

func TestBadHistoriesAreRefused(t *testing.T) {
	for _, history := range []string{``, `{"kind":"add"}`, `{"kind":"put","call":2,"return":1}`, `{"kind":"put","x":1}`} {
		if _, err := read(strings.NewReader(history)); err == nil {
			t.Errorf("%q was accepted", history)
		}
	}
}
