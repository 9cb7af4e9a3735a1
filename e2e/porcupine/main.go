// Command porcupine checks that a history of key-value operations is linearizable.
//
//	go run . HISTORY.jsonl
//
// It exits with 0 if it is, with 1 if it is not, and with 2 if it cannot tell.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"os"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

const timeoutPerKey = time.Minute

// read groups the operations of a history by key.
func read(source io.Reader) (map[string][]porcupine.Operation, error) {
	keys := map[string][]porcupine.Operation{}
	decoder := json.NewDecoder(source)
	decoder.DisallowUnknownFields()
	for number := 1; ; number++ {
		var r record
		if err := decoder.Decode(&r); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, fmt.Errorf("record %d: %w", number, err)
		}
		end := int64(math.MaxInt64)
		if r.Return != nil {
			end = *r.Return
		}
		if !slices.Contains([]string{"get", "put", "delete", "swap"}, r.Kind) || end < r.Call {
			return nil, fmt.Errorf("record %d: unknown kind, or a return before the call", number)
		}
		keys[r.Key] = append(keys[r.Key], porcupine.Operation{ClientId: r.Client, Input: r, Call: r.Call, Return: end})
	}
	if len(keys) == 0 {
		return nil, errors.New("the history is empty")
	}
	return keys, nil
}

// check returns the first key that is not shown to be linearizable, and why.
func check(keys map[string][]porcupine.Operation) (string, porcupine.CheckResult) {
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		if result := porcupine.CheckOperationsTimeout(register, keys[key], timeoutPerKey); result != porcupine.Ok {
			return key, result
		}
	}
	return "", porcupine.Ok
}

func run(path string) (linearizable bool, err error) {
	file, err := os.Open(path)
	if err != nil {
		return false, err
	}
	defer file.Close()
	keys, err := read(file)
	if err != nil {
		return false, err
	}
	switch key, result := check(keys); result {
	case porcupine.Ok:
		count := 0
		for _, operations := range keys {
			count += len(operations)
		}
		fmt.Printf("linearizable: %d operations on %d keys\n", count, len(keys))
		return true, nil
	case porcupine.Illegal:
		fmt.Printf("not linearizable: key %s, drawn in %s.html\n", key, path)
		_, info := porcupine.CheckOperationsVerbose(register, keys[key], timeoutPerKey)
		return false, porcupine.VisualizePath(register, info, path+".html")
	default:
		return false, fmt.Errorf("no verdict on key %s within %s", key, timeoutPerKey)
	}
}

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: porcupine HISTORY.jsonl")
		os.Exit(2)
	}
	linearizable, err := run(os.Args[1])
	if err != nil {
		fmt.Fprintln(os.Stderr, "porcupine:", err)
		os.Exit(2)
	}
	if !linearizable {
		os.Exit(1)
	}
}
