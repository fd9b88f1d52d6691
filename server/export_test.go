package server

import (
	"reflect"
	"slices"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
)

// Listeners returns the address of each by its name.
func (s *Server) Listeners() map[string]string {
	addresses := map[string]string{}
	for _, l := range s.listeners {
		addresses[l.name] = address(l.socket)
	}
	return addresses
}

// Routes returns every pattern of an HTTP listener. It reads them out of the
// routers, which do not list them, so that no route can be added unseen.
func (s *Server) Routes(listener string) (patterns []string, err error) {
	site := s.newSite(listener == publicName)
	if err := site.addRoutes(); err != nil {
		return nil, err
	}
	add := func(list reflect.Value) {
		for _, pattern := range list.Seq2() {
			patterns = append(patterns, pattern.Elem().FieldByName("str").String())
		}
	}
	index := reflect.ValueOf(site.mux).Elem().FieldByName("index")
	add(index.FieldByName("multis"))
	for _, list := range index.FieldByName("segments").Seq2() {
		add(list)
	}
	for method, handlers := range reflect.ValueOf(site.gateway).Elem().FieldByName("handlers").Seq2() {
		for _, handler := range handlers.Seq2() {
			pattern := (*runtime.Pattern)(handler.FieldByName("pat").Addr().UnsafePointer())
			patterns = append(patterns, method.String()+" "+pattern.String())
		}
	}
	slices.Sort(patterns)
	return slices.DeleteFunc(slices.Compact(patterns), func(pattern string) bool { return pattern == "/" }), nil
}
