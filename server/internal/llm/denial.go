package llm

import "net/http"

// Denial is a refusal on its way to a provider's SDK.
type Denial struct {
	Status          int
	Reason, Message string
	// Lasting says that no wait that an SDK should make would help.
	Lasting bool

	// Members go into the JSON body, and Headers beside it.
	Members map[string]any
	Headers [][2]string

	call *Call
}

// Word fills in what makes the call's SDK show the message, and give up at once on a lasting denial. It may change the status.
func (c *Call) Word(d *Denial) {
	if d.Lasting {
		d.Headers = append(d.Headers, [2]string{"x-should-retry", "false"})
	}
	d.call = c
	c.dialect.word(d)
}

// errorNames are one API's names for the statuses of denials.
type errorNames struct{ invalid, unauthenticated, forbidden, overLimit, unavailable string }

func (n errorNames) of(status int) string {
	switch status {
	case http.StatusBadRequest:
		return n.invalid
	case http.StatusUnauthorized:
		return n.unauthenticated
	case http.StatusForbidden:
		return n.forbidden
	case http.StatusTooManyRequests:
		return n.overLimit
	}
	return n.unavailable
}

// spent reports a limit that an SDK would only waste its retries on.
func (d *Denial) spent() bool { return d.Lasting && d.Status == http.StatusTooManyRequests }
