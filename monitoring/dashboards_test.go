package main

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/grafana/grafana-foundation-sdk/go/cog"
	"github.com/grafana/grafana-foundation-sdk/go/dashboard"
	"github.com/grafana/grafana-foundation-sdk/go/prometheus"
	"github.com/grafana/grafana-foundation-sdk/go/stat"
	"github.com/grafana/grafana-foundation-sdk/go/timeseries"
)

// validate checks a dashboard against Grafana's schemas, as its Foundation SDK publishes them.
func validate(content []byte) (dashboard.Dashboard, error) {
	schemas := cog.NewRuntime()
	schemas.RegisterPanelcfgVariant(timeseries.VariantConfig())
	schemas.RegisterPanelcfgVariant(stat.VariantConfig())
	schemas.RegisterDataqueryVariant(prometheus.VariantConfig())
	var parsed dashboard.Dashboard
	// On success, the SDK returns an empty list of errors and not nil.
	if err := parsed.UnmarshalJSONStrict(content); err != nil && err.Error() != "" {
		return parsed, err
	}
	return parsed, parsed.Validate()
}

func committed(t *testing.T) map[string][]byte {
	paths, _ := filepath.Glob("../charts/hamava/dashboards/*")
	files := map[string][]byte{}
	for _, path := range paths {
		content, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		files[filepath.Base(path)] = content
	}
	if len(files) != 3 {
		t.Fatalf("the chart has the dashboards %v; expected three", paths)
	}
	return files
}

func TestTheChartHoldsWhatIsGenerated(t *testing.T) {
	generated, err := render()
	if err != nil {
		t.Fatal(err)
	}
	for name, content := range committed(t) {
		if !bytes.Equal(content, generated[name]) {
			t.Errorf("%s is out of date; run `go run .` in monitoring/", name)
		}
	}
}

func TestTheyFitGrafanasSchemaAndExplainEveryPanel(t *testing.T) {
	for name, content := range committed(t) {
		parsed, err := validate(content)
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		for _, item := range parsed.Panels {
			if panel := item.Panel; panel != nil {
				if *panel.Description == "" || *panel.FieldConfig.Defaults.Unit == "" || *panel.Datasource.Uid != "${datasource}" {
					t.Errorf("%s: %q lacks a description, a unit or the data source variable", name, *panel.Title)
				}
			}
		}
	}
}

func TestTheSchemaRefusesAMisspeltField(t *testing.T) {
	content := committed(t)["hamava-network.json"]
	for _, field := range []string{"templating", "gridPos", "legendFormat", "showLegend", "fillOpacity", "textMode"} {
		if _, err := validate(bytes.Replace(content, []byte(`"`+field+`"`), []byte(`"`+field+`x"`), 1)); err == nil {
			t.Errorf("a misspelt %s passes", field)
		}
	}
}
