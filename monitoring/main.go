// Command monitoring writes the chart's Grafana dashboards: run `go run .` in monitoring/.
package main

import (
	"bytes"
	"encoding/json"
	"log"
	"os"
	"path/filepath"
)

// render returns the content of each dashboard's file, by its name.
func render() (map[string][]byte, error) {
	files := map[string][]byte{}
	for _, page := range []*page{network(), cluster(), operator()} {
		built, err := page.Build()
		if err != nil {
			return nil, err
		}
		var text bytes.Buffer
		encoder := json.NewEncoder(&text)
		encoder.SetIndent("", "  ")
		if err := encoder.Encode(built); err != nil {
			return nil, err
		}
		files[*built.Uid+".json"] = text.Bytes()
	}
	return files, nil
}

func main() {
	files, err := render()
	if err != nil {
		log.Fatal(err)
	}
	for name, content := range files {
		if err := os.WriteFile(filepath.Join("../charts/hamava/dashboards", name), content, 0o644); err != nil {
			log.Fatal(err)
		}
	}
}
