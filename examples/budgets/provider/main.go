// Provider is a local stand-in for OpenAI and Anthropic, for trying budgets without an account.
package main

import (
	"flag"
	"log"
	"net/http"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/standin"
)

func main() {
	listen := flag.String("listen", "127.0.0.1:9000", "address to serve on")
	flag.Parse()
	server := &http.Server{Addr: *listen, Handler: new(standin.Provider), ReadHeaderTimeout: 10 * time.Second}
	log.Printf("serving on %s", *listen)
	log.Fatal(server.ListenAndServe())
}
