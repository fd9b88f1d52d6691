package charttest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	networking "istio.io/api/networking/v1alpha3"
	security "istio.io/api/security/v1beta1"
	appsv1 "k8s.io/api/apps/v1"
	autoscalingv2 "k8s.io/api/autoscaling/v2"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/util/validation"
	strictjson "sigs.k8s.io/json"
	"sigs.k8s.io/yaml"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const namespace = "limits"

// kinds makes the type of each object that the chart may render. For Istio it is the spec's.
var kinds = map[string]func() any{
	"v1 ConfigMap":                             func() any { return new(corev1.ConfigMap) },
	"v1 Pod":                                   func() any { return new(corev1.Pod) },
	"v1 Service":                               func() any { return new(corev1.Service) },
	"v1 ServiceAccount":                        func() any { return new(corev1.ServiceAccount) },
	"apps/v1 Deployment":                       func() any { return new(appsv1.Deployment) },
	"apps/v1 StatefulSet":                      func() any { return new(appsv1.StatefulSet) },
	"autoscaling/v2 HorizontalPodAutoscaler":   func() any { return new(autoscalingv2.HorizontalPodAutoscaler) },
	"policy/v1 PodDisruptionBudget":            func() any { return new(policyv1.PodDisruptionBudget) },
	"networking.k8s.io/v1 NetworkPolicy":       func() any { return new(networkingv1.NetworkPolicy) },
	"monitoring.coreos.com/v1 ServiceMonitor":  func() any { return new(monitoringv1.ServiceMonitor) },
	"monitoring.coreos.com/v1 PrometheusRule":  func() any { return new(monitoringv1.PrometheusRule) },
	"networking.istio.io/v1 ServiceEntry":      func() any { return new(networking.ServiceEntry) },
	"networking.istio.io/v1alpha3 EnvoyFilter": func() any { return new(networking.EnvoyFilter) },
	"security.istio.io/v1 AuthorizationPolicy": func() any { return new(security.AuthorizationPolicy) },
}

// release is what Helm would install. Objects are by "Kind/name".
type release struct {
	objects map[string]any
	notes   string
}

// helm runs with a home of its own, and so knows of no cluster and no repository.
func helm(t *testing.T, stdin string, args ...string) ([]byte, error) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testenv.Need(t, "helm"), args...)
	var problems bytes.Buffer
	cmd.Env, cmd.Stdin, cmd.Stderr = []string{"HOME=" + t.TempDir()}, strings.NewReader(stdin), &problems
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("helm: %w: %s", err, &problems)
	}
	return out, nil
}

func dryRun(t *testing.T, chart, values string, flags ...string) ([]byte, error) {
	t.Helper()
	args := []string{"install", "quotaweir", chart, "--dry-run=client", "--namespace", namespace, "--output=json", "--values=-"}
	return helm(t, values, append(args, flags...)...)
}

func render(t *testing.T, values string, flags ...string) *release {
	t.Helper()
	return renderChart(t, testenv.Path(t, "charts/quotaweir"), values, flags...)
}

func renderChart(t *testing.T, chart, values string, flags ...string) *release {
	t.Helper()
	out, err := dryRun(t, chart, values, flags...)
	must(t, err)
	var installed struct {
		Info     struct{ Notes string }
		Manifest string
		Hooks    []struct{ Manifest string }
	}
	must(t, json.Unmarshal(out, &installed))
	r := &release{objects: map[string]any{}, notes: installed.Info.Notes}
	documents := regexp.MustCompile(`(?m)^---$`).Split(installed.Manifest, -1)
	for _, hook := range installed.Hooks {
		documents = append(documents, hook.Manifest)
	}
	for _, document := range documents {
		if err := r.add(document); err != nil {
			t.Fatalf("%v in:\n%s", err, document)
		}
	}
	return r
}

// add refuses unknown, repeated and miscased fields, and bad names and labels.
func (r *release) add(document string) error {
	data, err := yaml.YAMLToJSONStrict([]byte(document))
	if err != nil || string(data) == "null" {
		return err
	}
	var head struct {
		metav1.TypeMeta `json:",inline"`
		Metadata        metav1.ObjectMeta `json:"metadata"`
		Spec            json.RawMessage   `json:"spec"`
	}
	if err := json.Unmarshal(data, &head); err != nil {
		return err
	}
	kind, id := kinds[head.APIVersion+" "+head.Kind], head.Kind+"/"+head.Metadata.Name
	if kind == nil || r.objects[id] != nil {
		return fmt.Errorf("%s is of an unknown kind, or repeated", id)
	}
	if problems := validation.IsDNS1035Label(head.Metadata.Name); problems != nil {
		return fmt.Errorf("%s: %s", id, problems)
	}
	if err := metavalidation.ValidateLabels(head.Metadata.Labels, nil).ToAggregate(); err != nil {
		return err
	}
	r.objects[id] = kind()
	if spec, ok := r.objects[id].(proto.Message); ok {
		if err := decodeStrictly(data, &head); err != nil {
			return err
		}
		return protojson.Unmarshal(head.Spec, spec) // Istio's own decoders allow unknown fields
	}
	return decodeStrictly(data, r.objects[id])
}

func decodeStrictly(data []byte, into any) error {
	problems, err := strictjson.UnmarshalStrict(data, into)
	if len(problems) > 0 {
		return problems[0]
	}
	return err
}

func get[T any](t *testing.T, r *release, id string) *T {
	t.Helper()
	object, ok := r.objects[id].(*T)
	if !ok {
		t.Fatalf("the release has no %s", id)
	}
	return object
}

func all[T any](r *release) (objects []*T) {
	for _, object := range r.objects {
		if object, ok := object.(*T); ok {
			objects = append(objects, object)
		}
	}
	return objects
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
