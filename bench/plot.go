package main

import (
	"fmt"
	"html"
)

// The plot's measures, in pixels.
const (
	labelWidth = 130
	barWidth   = 170
	panelWidth = 235
	rowHeight  = 20
	margin     = 16
)

var panels = []struct {
	title  string
	figure func(result) float64
	label  func(float64) string
}{
	{"Decisions a second (more is better)", func(r result) float64 { return r.PerSecond }, func(v float64) string { return commas(int(v)) }},
	{"CPU µs a decision (less is better)", func(r result) float64 { return r.CPU }, func(v float64) string { return ifAny("%.1f", v) }},
	{"p99 ms (less is better)", func(r result) float64 { return r.P99 }, func(v float64) string { return ifAny("%.2f", v) }},
}

var colours = map[serverKind]string{onRedis: "#0b6bcb", inMemory: "#0b6bcb", peer: "#c76a12", idle: "#9aa3ad"}

// plot draws a row of bars for each entrant. Each panel has one scale, from zero.
func plot(scenarios []scenario) []byte {
	var body []byte
	text := func(x, y int, weight, s string) {
		body = fmt.Appendf(body, "<text x=\"%d\" y=\"%d\" font-weight=\"%s\">%s</text>\n", x, y, weight, html.EscapeString(s))
	}
	y, most := margin+12, make([]float64, len(panels))
	for i, p := range panels {
		text(margin+labelWidth+i*panelWidth, y, "bold", p.title)
		for _, s := range scenarios {
			for _, e := range s.entrants {
				most[i] = max(most[i], p.figure(e.median()), 1e-9)
			}
		}
	}
	for _, s := range scenarios {
		y += rowHeight + 8
		text(margin, y, "bold", s.title)
		for _, e := range s.entrants {
			y += rowHeight
			text(margin, y, "normal", e.name)
			for i, p := range panels {
				value := p.figure(e.median())
				x, width := margin+labelWidth+i*panelWidth, max(int(value/most[i]*barWidth), 1)
				body = fmt.Appendf(body, "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"14\" fill=\"%s\"/>\n", x, y-11, width, colours[e.kind])
				text(x+width+5, y, "normal", p.label(value))
			}
		}
	}
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="11" role="img">
<title>Throughput, CPU and latency of quotaweir in each scenario</title>
<rect width="100%%" height="100%%" fill="white"/>
%s</svg>
`, 2*margin+labelWidth+len(panels)*panelWidth, y+margin, body)
}
