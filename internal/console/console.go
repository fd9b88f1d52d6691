// Package console serves the operator's web page. The page holds no data: it
// reads the JSON API with the token that its user signs in with.
package console

import (
	"cmp"
	"embed"
	"net/http"
	"strings"
)

//go:embed assets/*.html assets/*.css assets/*.js assets/*.svg
var assets embed.FS

// Trusted Types make the browser refuse any attempt to turn text into markup.
const contentSecurityPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// Handlers returns the console's routes by [http.ServeMux] pattern.
func Handlers() map[string]http.Handler {
	return map[string]http.Handler{
		"GET /console":           http.HandlerFunc(redirect),
		"GET /console/{file...}": http.HandlerFunc(serve),
	}
}

// redirect is relative, so that the console also works under a proxy's path prefix.
func redirect(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Location", "console/")
	w.WriteHeader(http.StatusTemporaryRedirect)
}

func serve(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Security-Policy", contentSecurityPolicy)
	w.Header().Set("Referrer-Policy", "no-referrer")
	file := cmp.Or(r.PathValue("file"), "index.html")
	if strings.HasSuffix(file, ".js") {
		// Some systems' MIME tables call it plain text, which browsers will not run as a module.
		w.Header().Set("Content-Type", "text/javascript; charset=utf-8")
	}
	http.ServeFileFS(w, r, assets, "assets/"+file)
}
