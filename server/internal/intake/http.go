package intake

import "net/http"

// ReadRequest returns the body of a request, if it has at most limit bytes.
// After an error a Read may still be under way: give the connection a deadline.
func (b *Budget) ReadRequest(r *http.Request, limit int) (Body, error) {
	length := int(min(r.ContentLength, int64(limit)+1))
	return b.read(r.Context(), source{r.Body, length, limit, Patience})
}
