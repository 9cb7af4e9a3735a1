package live

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"regexp"
	"testing"
)

// dashboardQueries returns the PromQL of the chart's dashboards, by names such as "network/Throughput/writes".
func dashboardQueries(t *testing.T) map[string]string {
	queries := map[string]string{}
	labelValues := regexp.MustCompile(`^label_values\((.*), (\w+)\)$`)
	for _, name := range []string{"network", "cluster", "operator"} {
		var dashboard struct {
			Panels []struct {
				Title   string
				Targets []struct{ Expr, LegendFormat string }
			}
			Annotations struct{ List []struct{ Name, Expr string } }
			Templating  struct {
				List []struct{ Type, Query string }
			}
		}
		path := filepath.Join(root, "charts/hamava/dashboards", "hamava-"+name+".json")
		check(t, json.Unmarshal([]byte(read(t, path)), &dashboard))
		add := func(title, expr string) {
			if _, taken := queries[name+"/"+title]; taken {
				t.Fatalf("two queries are named %s/%s", name, title)
			}
			queries[name+"/"+title] = expr
		}
		for _, panel := range dashboard.Panels {
			for _, target := range panel.Targets {
				add(panel.Title+"/"+target.LegendFormat, target.Expr)
			}
		}
		for _, mark := range dashboard.Annotations.List {
			add(mark.Name, mark.Expr)
		}
		for _, variable := range dashboard.Templating.List {
			if variable.Type == "query" {
				add("variable/{{"+labelValues.ReplaceAllString(variable.Query, "$2")+"}}", labelValues.ReplaceAllString(variable.Query, `group by ($2) ($1)`))
			}
		}
	}
	return queries
}

// checkAllReturnData also checks that each series has the labels that its legend shows.
func checkAllReturnData(p prometheus, queries map[string]string) error {
	placeholder := regexp.MustCompile(`{{(\w+)}}`)
	for name, expr := range queries {
		all, err := p.history(expr)
		if len(all) == 0 {
			return fmt.Errorf("%s returns no data: %s (%v)", name, expr, err)
		}
		for _, label := range placeholder.FindAllStringSubmatch(name, -1) {
			if all[0].labels[label[1]] == "" {
				return fmt.Errorf("%s returns no label %s: %v", name, label[1], all[0].labels)
			}
		}
	}
	return nil
}
