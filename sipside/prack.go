package sipside

import (
	"fmt"

	"github.com/emiago/sipgo/sip"

	"jinglesip/sipside/internal/syntax"
)

// isReliable reports whether a provisional response asks for a PRACK (RFC 3262).
func isReliable(response *syntax.Message) bool {
	rseq, _ := response.Number("RSeq")
	return rseq > 0 && response.Status != sip.StatusTrying && response.HasToken("Require", "100rel")
}

// pracks follows one device's reliable provisional responses to one INVITE of the gateway's.
type pracks struct {
	lastRSeq int
}

// acknowledge sends the PRACK of a reliable response. It reports false for a response that is a repeat or out of order,
// which is to be ignored (RFC 3262, section 4).
func (p *pracks) acknowledge(s *Server, d *dialog, invite syntax.Request, response *syntax.Message) bool {
	rseq, _ := response.Number("RSeq")
	if p.lastRSeq != 0 && rseq != p.lastRSeq+1 {
		return false
	}
	p.lastRSeq = rseq
	prack := d.request(sip.PRACK).With(fmt.Sprintf("RAck: %d %d INVITE", rseq, invite.Seq))
	s.askInDialog(d, prack, ignoreOutcome)
	return true
}
