package telemetry

import (
	"log/slog"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-logr/logr/funcr"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/sdk/trace"
)

const (
	overGRPC = "grpc"
	overHTTP = "http/protobuf"
	// maxSpans bounds a queue that is allocated whole.
	maxSpans = 1 << 20
)

// LogSDK has the OpenTelemetry SDK, whose logger is the process's, warn in log and not on standard error.
func LogSDK(log *slog.Logger) {
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { log.Warn("OpenTelemetry has a problem", "error", err) }))
	// The arguments are left out, since they hold the value of a header that could not be read.
	otel.SetLogger(funcr.New(func(_, problem string) { log.Warn("OpenTelemetry has a problem", "error", problem) },
		funcr.Options{RenderArgsHook: func([]any) []any { return nil }}))
}

// environment reads the standard variables that the SDK does not, or does not check. Clusters inject
// them into every pod, so one that we cannot follow gets a warning and is ignored, as the standard asks.
type environment struct {
	log    *slog.Logger
	warned map[string]bool
}

func (e environment) ignore(variable, value, want string) {
	if !e.warned[variable+value] {
		e.warned[variable+value] = true
		e.log.Warn("an OpenTelemetry setting is ignored", "variable", variable, "value", value, "want", want)
	}
}

// choice returns the value of the first variable that has one of the choices, or else the first choice.
func (e environment) choice(choices []string, variables ...string) string {
	for _, variable := range variables {
		value := strings.ToLower(strings.TrimSpace(os.Getenv(variable)))
		if slices.Contains(choices, value) {
			return value
		}
		if value != "" {
			e.ignore(variable, value, strings.Join(choices, " or "))
		}
	}
	return choices[0]
}

func (e environment) number(variable string, fallback, most int) int {
	value := strings.TrimSpace(os.Getenv(variable))
	if n, err := strconv.Atoi(value); err == nil && n > 0 && n <= most {
		return n
	}
	if value != "" {
		e.ignore(variable, value, "from 1 to "+strconv.Itoa(most))
	}
	return fallback
}

// protocol returns how TRACES or METRICS are exported, or "" if they are not.
// Unlike the standard, saying nothing means off, not a collector on localhost.
func (e environment) protocol(signal string) string {
	own, shared := "OTEL_EXPORTER_OTLP_"+signal+"_", "OTEL_EXPORTER_OTLP_"
	variable := "OTEL_" + signal + "_EXPORTER"
	exporters := strings.FieldsFunc(strings.ToLower(os.Getenv(variable)), func(r rune) bool { return r == ',' || r == ' ' })
	on := len(exporters) == 0 && os.Getenv(own+"ENDPOINT")+os.Getenv(shared+"ENDPOINT") != ""
	for _, exporter := range exporters {
		switch exporter {
		case "otlp":
			on = true
		case "none", "prometheus":
		default:
			e.ignore(variable, exporter, "otlp or none")
		}
	}
	protocol := e.choice([]string{overHTTP, overGRPC}, own+"PROTOCOL", shared+"PROTOCOL")
	if disabled := e.choice([]string{"false", "true"}, "OTEL_SDK_DISABLED") == "true"; disabled || !on {
		return ""
	}
	return protocol
}

// batching replaces the SDK's reading of these, which panics at a negative size and spins at no delay.
func (e environment) batching() []trace.BatchSpanProcessorOption {
	queue := e.number("OTEL_BSP_MAX_QUEUE_SIZE", trace.DefaultMaxQueueSize, maxSpans)
	batch := e.number("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", trace.DefaultMaxExportBatchSize, maxSpans)
	delay := e.number("OTEL_BSP_SCHEDULE_DELAY", trace.DefaultScheduleDelay, int(24*time.Hour/time.Millisecond))
	return []trace.BatchSpanProcessorOption{
		trace.WithMaxQueueSize(queue), trace.WithMaxExportBatchSize(min(batch, queue)),
		trace.WithBatchTimeout(time.Duration(delay) * time.Millisecond),
	}
}
