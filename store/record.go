package store

import (
	"context"
	"database/sql"
	"encoding/json"
	"time"
)

// Record is what is known of a call, live or past. It holds no keys. Its JSON form is what the database keeps, and
// what the commands and the HTTP routes give.
type Record struct {
	ID string `json:"id"`
	// Direction is "xmpp_to_sip" or "sip_to_xmpp".
	Direction string `json:"direction"`
	Caller    string `json:"caller"`
	Callee    string `json:"callee"`
	// Via is the phone, trunk or host on the SIP side.
	Via      string    `json:"via,omitempty"`
	Started  time.Time `json:"started"`
	Answered time.Time `json:"answered,omitzero"`
	Ended    time.Time `json:"ended,omitzero"`
	// Outcome is one word, and Cause says it in plain words. Both are empty while the call is live.
	Outcome  string   `json:"outcome,omitempty"`
	Cause    string   `json:"cause,omitempty"`
	Streams  []Stream `json:"streams,omitempty"`
	Timeline []Entry  `json:"timeline,omitempty"`
	// Parties are the SIP parties in turn. Only a call that was transferred has them.
	Parties []Party `json:"parties,omitempty"`
	// Samples show the call over time, the oldest first. They are evenly spaced, and further apart in a longer call.
	Samples []Sample `json:"samples,omitempty"`
}

// Party is one of the SIP ends that a call has had.
type Party struct {
	Name  string    `json:"name"`
	Via   string    `json:"via"`
	Since time.Time `json:"since"`
}

// Sample is both legs of a call during one interval.
type Sample struct {
	At   time.Time `json:"at"` // the end of the interval
	XMPP LegSample `json:"xmpp"`
	SIP  LegSample `json:"sip"`
}

// LegSample is sound and picture together, between the gateway and one party.
type LegSample struct {
	ReceivedKbps float64 `json:"received_kbps,omitempty"`
	SentKbps     float64 `json:"sent_kbps,omitempty"`
	// LossPercent is of the party's packets, and RemoteLossPercent of the gateway's, as the party reports.
	LossPercent       float64 `json:"loss_percent,omitempty"`
	RemoteLossPercent float64 `json:"remote_loss_percent,omitempty"`
	RoundTripMS       float64 `json:"round_trip_ms,omitempty"`
	// Width and Height are those of the picture that the party is sent.
	Width  int `json:"width,omitempty"`
	Height int `json:"height,omitempty"`
}

// Stream is what became of a call's sound or picture.
type Stream struct {
	Media string `json:"media"` // "audio" or "video"
	// Path is "direct", "converted" or "none", and Why says how that came about.
	Path string    `json:"path"`
	Why  string    `json:"why"`
	XMPP StreamLeg `json:"xmpp"`
	SIP  StreamLeg `json:"sip"`
}

// StreamLeg is one medium between the gateway and one party.
type StreamLeg struct {
	Codec      string `json:"codec,omitempty"`
	Encryption string `json:"encryption,omitempty"` // "dtls", "sdes" or "none"
	Received   uint64 `json:"packets_received"`
	Sent       uint64 `json:"packets_sent"`
	// Lost counts the party's packets that never arrived, and RemoteLost the gateway's, as the party reports.
	Lost        uint64  `json:"packets_lost"`
	RemoteLost  uint64  `json:"packets_lost_by_peer"`
	JitterMS    float64 `json:"jitter_ms"`
	RoundTripMS float64 `json:"round_trip_ms,omitempty"`
}

// Entry is one line of a call's timeline.
type Entry struct {
	At     time.Time `json:"at"`
	Source string    `json:"source"` // "xmpp", "sip", "media" or "gateway"
	Text   string    `json:"text"`
}

func (r Record) encode() string {
	text, _ := json.Marshal(r) // it has nothing that JSON lacks
	return string(text)
}

func scanRecord(rows *sql.Rows) (Record, error) {
	var id string
	var text []byte
	if err := rows.Scan(&id, &text); err != nil {
		return Record{}, err
	}
	return decodeRecord(id, text), nil
}

// decodeRecord does not fail, so that a damaged row cannot hide the others.
func decodeRecord(id string, text []byte) Record {
	r := Record{ID: id}
	if err := json.Unmarshal(text, &r); err != nil {
		return Record{ID: id, Cause: "the stored record is damaged"}
	}
	return r
}

// EndCall replaces a live call, and its keys, by its record. A call that already has one keeps it.
func (s *Store) EndCall(r Record) {
	answered := sql.NullInt64{Int64: r.Answered.UnixMilli(), Valid: !r.Answered.IsZero()}
	s.queue.put("call "+r.ID, nil,
		statement{`DELETE FROM live_calls WHERE domain = $1 AND id = $2`, []any{r.ID}},
		statement{`DELETE FROM live_progress WHERE domain = $1 AND id = $2`, []any{r.ID}},
		statement{
			`INSERT INTO call_records (domain, id, direction, caller, callee, outcome, started_at, answered_at, ended_at, record)
			VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10) ON CONFLICT (id) DO NOTHING`,
			[]any{r.ID, r.Direction, r.Caller, r.Callee, r.Outcome, r.Started.UnixMilli(), answered, r.Ended.UnixMilli(), r.encode()},
		})
}

// Records returns the newest records of ended calls, the newest first.
func (s *Store) Records(ctx context.Context, limit int) ([]Record, error) {
	return query(ctx, s, scanRecord, `SELECT id, record FROM call_records WHERE domain = $1 ORDER BY started_at DESC, id LIMIT $2`, limit)
}

// Record returns the record of one ended call, and reports whether there is one.
func (s *Store) Record(ctx context.Context, id string) (r Record, found bool, err error) {
	list, err := query(ctx, s, scanRecord, `SELECT id, record FROM call_records WHERE domain = $1 AND id = $2`, id)
	if len(list) == 0 {
		return Record{}, false, err
	}
	return list[0], true, nil
}

// prune deletes the records that are past their retention. It takes a part at a time, so that no call's write waits long
// behind it.
func (s *Store) prune() {
	const (
		part = 5000
		old  = `SELECT id FROM call_records WHERE domain = $1 AND started_at < $2 AND ended_at < $2 LIMIT $3`
	)
	if s.config.Retention == 0 {
		return
	}
	cutoff := time.Now().Add(-s.config.Retention).UnixMilli()
	goOnIfAnyAreLeft := func() {
		ctx, cancel := context.WithTimeout(context.Background(), queryTimeout)
		defer cancel()
		var id string
		if err := s.db.QueryRowContext(ctx, old, s.config.Domain, cutoff, 1).Scan(&id); err == nil {
			s.prune()
		}
	}
	s.queue.put("prune", goOnIfAnyAreLeft,
		statement{`DELETE FROM call_records WHERE id IN (` + old + `)`, []any{cutoff, part}},
		statement{`DELETE FROM command_uses WHERE domain = $1 AND used_at < $2`, []any{cutoff}})
}
