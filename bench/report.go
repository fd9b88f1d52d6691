package main

import (
	"fmt"
	"io"
	"runtime"
	"slices"
	"strconv"
	"text/tabwriter"
)

// median returns the median of each figure over an entrant's runs.
func (e *entrant) median() (m result) {
	figures := func(r *result) []*float64 {
		return []*float64{&r.PerSecond, &r.CPU, &r.P50, &r.P99, &r.idleMB, &r.peakMB, &r.scriptCalls, &r.bytesPerCounter}
	}
	for i, figure := range figures(&m) {
		var values []float64
		for _, r := range e.runs {
			values = append(values, *figures(&r)[i])
		}
		slices.Sort(values)
		*figure = (values[(len(values)-1)/2] + values[len(values)/2]) / 2
	}
	return m
}

func printResults(out io.Writer, set settings, scenarios []scenario) error {
	if len(scenarios) == 0 {
		return nil
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "\nMedians of %d runs of %v on %d cores. CPU is the server's plus Redis's, for each decision.\n\n", set.runs, set.duration, runtime.NumCPU())
	fmt.Fprintln(w, "Scenario\tServer\tDecisions/s\tCPU µs\tp50 ms\tp99 ms\tIdle MB\tPeak MB\tRedis calls each\tBytes a counter\tVoid runs")
	for _, s := range scenarios {
		for _, e := range s.entrants {
			m := e.median()
			fmt.Fprintf(w, "%s\t%s\t%s\t%.1f\t%.3f\t%.2f\t%s\t%s\t%s\t%s\t%d\n", s.title, e.name, commas(int(m.PerSecond)), m.CPU, m.P50, m.P99,
				ifAny("%.0f", m.idleMB), ifAny("%.0f", m.peakMB), ifAny("%.2g", m.scriptCalls), ifAny("%.0f", m.bytesPerCounter), e.void)
		}
	}
	fmt.Fprintln(w, "\nScenario\tRatio\tDecisions/s\tCPU\tp50\tp99")
	for _, s := range scenarios {
		printRatios(w, s)
	}
	return w.Flush()
}

func printRatios(w io.Writer, s scenario) {
	for _, e := range s.entrants {
		for _, base := range s.entrants {
			if base.baseline && !e.baseline {
				a, b := e.median(), base.median()
				fmt.Fprintf(w, "%s\t%s / %s\t%.2f×\t%.2f×\t%.2f×\t%.2f×\n", s.title, e.name, base.name,
					a.PerSecond/b.PerSecond, a.CPU/b.CPU, a.P50/b.P50, a.P99/b.P99)
			}
		}
	}
}

func ifAny(format string, value float64) string {
	if value == 0 {
		return "-"
	}
	return fmt.Sprintf(format, value)
}

func commas(n int) string {
	text := strconv.Itoa(n)
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}
