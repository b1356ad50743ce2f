package admin

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"time"

	"jinglesip/internal/report"
)

// stallTimeout is how long a list may go without progress. As long as it moves, it may take any time.
const stallTimeout = 30 * time.Second

// streamCalls writes the calls that the values choose, as they come from the database.
func (s server) streamCalls(w http.ResponseWriter, r *http.Request, values url.Values, write func(io.Writer, report.Calls) error) {
	query, err := report.ParseQuery(values, time.Now())
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	out := &progressWriter{ResponseWriter: w, stalled: time.AfterFunc(stallTimeout, cancel)}
	defer out.stalled.Stop()

	err = write(out, s.Calls(ctx, query))
	if err == nil {
		return
	}
	if out.hasBegun {
		panic(http.ErrAbortHandler) // this breaks the connection, which tells the client that the list is not whole
	}
	w.Header().Del("Content-Disposition")
	fail(w, err)
}

// progressWriter puts the deadlines off with each write.
type progressWriter struct {
	http.ResponseWriter
	stalled  *time.Timer
	hasBegun bool
}

func (p *progressWriter) Write(data []byte) (int, error) {
	p.hasBegun = true
	p.stalled.Reset(stallTimeout)
	_ = http.NewResponseController(p.ResponseWriter).SetWriteDeadline(time.Now().Add(stallTimeout)) // else the server's own holds
	return p.ResponseWriter.Write(data)
}
