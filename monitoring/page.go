package main

import (
	"fmt"

	"github.com/grafana/grafana-foundation-sdk/go/cog"
	"github.com/grafana/grafana-foundation-sdk/go/cog/variants"
	"github.com/grafana/grafana-foundation-sdk/go/common"
	"github.com/grafana/grafana-foundation-sdk/go/dashboard"
	"github.com/grafana/grafana-foundation-sdk/go/prometheus"
	"github.com/grafana/grafana-foundation-sdk/go/stat"
	"github.com/grafana/grafana-foundation-sdk/go/timeseries"
)

var source = common.DataSourceRef{Type: cog.ToPtr("prometheus"), Uid: cog.ToPtr("${datasource}")}

// A query is PromQL, and the name of each series that it returns.
type query struct{ expr, legend string }

// rate is the rate of a counter's series.
func rate(series string) string {
	return "rate(" + series + "[$__rate_interval])"
}

// percentile is that of a histogram, over the series that `selector` selects, by the labels `by`.
func percentile(share float64, histogram, selector, by string) string {
	return fmt.Sprintf("histogram_quantile(%v, sum by (le, %s) (%s))", share, by, rate(histogram+"_bucket"+selector))
}

// A page is a dashboard that numbers its panels.
type page struct {
	*dashboard.DashboardBuilder
	panels uint32
}

func newPage(uid, title, description string) *page {
	siblings := dashboard.NewDashboardLinkBuilder("Hamava").Type(dashboard.DashboardLinkTypeDashboards).
		Tags([]string{"hamava"}).IncludeVars(true).KeepTime(true)
	return &page{DashboardBuilder: dashboard.NewDashboardBuilder(title).Uid(uid).Description(description).
		Tags([]string{"hamava"}).Time("now-1h", "now").Refresh("30s").
		Tooltip(dashboard.DashboardCursorSyncCrosshair).Link(siblings).
		WithVariable(dashboard.NewDatasourceVariableBuilder("datasource").Label("Data source").Type("prometheus"))}
}

func (p *page) id() uint32 {
	p.panels++
	return p.panels
}

// variable offers the values that `label` has on `series`.
func (p *page) variable(name, title, series, label string) {
	values := fmt.Sprintf("label_values(%s, %s)", series, label)
	p.WithVariable(dashboard.NewQueryVariableBuilder(name).Label(title).Datasource(source).
		Query(dashboard.StringOrMap{String: &values}).Definition(values).
		Refresh(dashboard.VariableRefreshOnTimeRangeChanged).Sort(dashboard.VariableSortAlphabeticalAsc))
}

// marks draws on every graph when a cluster's leader or members changed.
func (p *page) marks(selector string) {
	mark := func(name, color, counter, label string) {
		expr := fmt.Sprintf("quantile by (cluster_name, %s) (0.5, increase(%s%s[1m])) > 0", label, counter, selector)
		p.Annotation(dashboard.NewAnnotationQueryBuilder().Name(name).Datasource(source).Enable(true).
			IconColor(color).Expr(expr).Step("15s").TitleFormat(name).TextFormat("{{cluster_name}}: {{" + label + "}}"))
	}
	mark("Leader change", "red", "hamava_leader_changes_total", "reason")
	mark("Reconfiguration", "blue", "hamava_member_changes_total", "change")
}

func (p *page) row(title string) {
	p.WithRow(dashboard.NewRowBuilder(title).Id(p.id()))
}

func target(index int, q query) *prometheus.DataqueryBuilder {
	return prometheus.NewDataqueryBuilder().RefId(string(rune('A' + index))).Datasource(source).
		Expr(q.expr).LegendFormat(q.legend)
}

// graph adds a graph that is `span` twenty-fourths of the page wide.
func (p *page) graph(span uint32, title, unit, description string, queries ...query) {
	var targets []cog.Builder[variants.Dataquery]
	for index, q := range queries {
		targets = append(targets, target(index, q).Range())
	}
	legend := common.NewVizLegendOptionsBuilder().ShowLegend(true).
		DisplayMode(common.LegendDisplayModeList).Placement(common.LegendPlacementBottom)
	tooltip := common.NewVizTooltipOptionsBuilder().Mode(common.TooltipDisplayModeMulti).Sort(common.SortOrderDescending)
	p.WithPanel(timeseries.NewPanelBuilder().Id(p.id()).Title(title).Description(description).Unit(unit).
		Span(span).Height(8).Datasource(source).Targets(targets).
		AxisSoftMin(0).FillOpacity(8).ShowPoints(common.VisibilityModeNever).Legend(legend).Tooltip(tooltip))
}

// A band is the colour of the values from a bound upwards. The first band of a figure has no bound.
type band struct {
	from  float64
	color string
}

var neutral = []band{{color: "text"}}

// figure adds the present value of each series, as `text` says: by its name, its value or both.
func (p *page) figure(title, unit, description string, text common.BigValueTextMode, bands []band, q query) {
	steps := []dashboard.Threshold{{Color: bands[0].color}}
	for _, band := range bands[1:] {
		steps = append(steps, dashboard.Threshold{Value: &band.from, Color: band.color})
	}
	p.WithPanel(stat.NewPanelBuilder().Id(p.id()).Title(title).Description(description).Unit(unit).
		Span(4).Height(5).Datasource(source).WithTarget(target(0, q).Instant()).
		Thresholds(dashboard.NewThresholdsConfigBuilder().Mode(dashboard.ThresholdsModeAbsolute).Steps(steps)).
		ReduceOptions(common.NewReduceDataOptionsBuilder().Calcs([]string{"lastNotNull"})).
		Orientation(common.VizOrientationHorizontal).GraphMode(common.BigValueGraphModeNone).TextMode(text))
}

const (
	nameAndValue = common.BigValueTextModeValueAndName
	valueOnly    = common.BigValueTextModeValue
	nameOnly     = common.BigValueTextModeName
)
