package admin

import (
	"fmt"
	"math"
	"strings"
	"time"

	"jinglesip/store"
)

// The size of a plot's area, in the units of its viewBox in templates/call.html.
const plotWidth, plotHeight = 300, 80

// legPlots are the plots of one leg of a call.
type legPlots struct {
	Name  string
	Plots []plot
}

// plot is some quantities of one unit over time. Top, From and To label the ends of its axes.
type plot struct {
	Title    string
	Top      float64
	From, To time.Duration
	Lines    []line
}

// line is one quantity, as the data of an SVG path.
type line struct{ Name, Path string }

// quantity is something that a sample holds.
type quantity struct {
	name string
	of   func(store.LegSample) float64
	// zeroIsUnknown leaves a gap in the line where the value is 0.
	zeroIsUnknown bool
}

var plotted = []struct {
	title      string
	quantities []quantity
}{
	{"Bit rate, kbit/s", []quantity{
		{name: "from it", of: func(s store.LegSample) float64 { return s.ReceivedKbps }},
		{name: "to it", of: func(s store.LegSample) float64 { return s.SentKbps }},
	}},
	{"Loss, %", []quantity{
		{name: "from it", of: func(s store.LegSample) float64 { return s.LossPercent }},
		{name: "to it", of: func(s store.LegSample) float64 { return s.RemoteLossPercent }},
	}},
	{"Round trip, ms", []quantity{
		{of: func(s store.LegSample) float64 { return s.RoundTripMS }, zeroIsUnknown: true},
	}},
	{"Picture to it, pixels", []quantity{
		{name: "width", of: func(s store.LegSample) float64 { return float64(s.Width) }, zeroIsUnknown: true},
		{name: "height", of: func(s store.LegSample) float64 { return float64(s.Height) }, zeroIsUnknown: true},
	}},
}

// plotCall returns nothing for a call without samples.
func plotCall(r store.Record) []legPlots {
	if len(r.Samples) == 0 {
		return nil
	}
	return []legPlots{
		{"XMPP leg", plotLeg(r, func(s store.Sample) store.LegSample { return s.XMPP })},
		{"SIP leg", plotLeg(r, func(s store.Sample) store.LegSample { return s.SIP })},
	}
}

// plotLeg counts time from the start of the call, as the timeline does.
func plotLeg(r store.Record, leg func(store.Sample) store.LegSample) (plots []plot) {
	first, last := r.Samples[0].At, r.Samples[len(r.Samples)-1].At
	span := max(last.Sub(first), time.Second)
	for _, kind := range plotted {
		var highest float64
		for _, q := range kind.quantities {
			for _, sample := range r.Samples {
				highest = max(highest, q.of(leg(sample)))
			}
		}
		p := plot{
			Title: kind.title,
			Top:   roundUp(highest),
			From:  first.Sub(r.Started).Round(time.Second),
			To:    first.Add(span).Sub(r.Started).Round(time.Second),
		}
		for _, q := range kind.quantities {
			var path pen
			for _, sample := range r.Samples {
				value := q.of(leg(sample))
				if value == 0 && q.zeroIsUnknown {
					path.lift()
					continue
				}
				path.drawTo(plotWidth*float64(sample.At.Sub(first))/float64(span), plotHeight*(1-value/p.Top))
			}
			p.Lines = append(p.Lines, line{Name: q.name, Path: path.String()})
		}
		plots = append(plots, p)
	}
	return plots
}

// roundUp returns the lowest of 1, 2, 5, 10, 20, 50 and so on that is not below a value.
func roundUp(value float64) float64 {
	power := math.Pow10(int(math.Log10(max(value, 1))))
	for _, step := range []float64{1, 2, 5} {
		if step*power >= value {
			return step * power
		}
	}
	return 10 * power
}

// pen writes the data of an SVG path.
type pen struct {
	strings.Builder
	isDown bool
}

func (p *pen) lift() { p.isDown = false }

func (p *pen) drawTo(x, y float64) {
	if p.isDown {
		fmt.Fprintf(p, "L%.1f %.1f", x, y)
		return
	}
	fmt.Fprintf(p, "M%.1f %.1fh0", x, y) // the line of no length shows a point that stands alone
	p.isDown = true
}
