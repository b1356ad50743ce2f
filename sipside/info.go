package sipside

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
	"jinglesip/sipside/internal/syntax"
)

// maxInfos bounds the keys that wait to be sent.
const maxInfos = 128

// SendTone sends a key by INFO, also to a callee that plays something before it answers.
func (l *Leg) SendTone(tone mapping.Tone) {
	text := fmt.Sprintf("Signal=%c\r\nDuration=%d\r\n", tone.Key, tone.Duration.Milliseconds())
	l.do(func() { l.queueInfo(syntax.Body{Type: typeDTMFRelay, Text: text}) })
}

// RequestKeyframe asks for one by INFO, unless another INFO is under way.
func (l *Leg) RequestKeyframe() {
	l.do(func() {
		if len(l.infos) == 0 {
			l.queueInfo(syntax.Body{Type: typeMediaControl, Text: fastUpdate})
		}
	})
}

// queueInfo sends one INFO at a time, so that keys stay in order.
func (l *Leg) queueInfo(body syntax.Body) {
	if l.talkingDialog() == nil {
		return
	}
	if len(l.infos) == maxInfos {
		l.server.metrics.refuse(refusedOverload)
		return
	}
	l.infos = append(l.infos, body)
	if len(l.infos) == 1 {
		l.sendInfo()
	}
}

// talkingDialog is the dialog with the party that is heard: the call's, or before the answer that of the fork which has
// last sent a description. It is nil if there is none.
func (l *Leg) talkingDialog() *dialog {
	switch {
	case l.isUp():
		return &l.dialog
	case l.phase == phaseDialling && l.dialling.heard != nil:
		return &l.dialling.heard.dialog
	}
	return nil
}

func (l *Leg) sendInfo() {
	d := l.talkingDialog()
	info := d.request(sip.INFO)
	info.Body = l.infos[0]
	l.server.askInDialog(d, info, func(_ syntax.Request, o outcome) {
		if !o.isSuccess() && info.Body.Type == typeDTMFRelay {
			l.note("a key sent by INFO was refused: %s", o.text)
		}
		l.infos = l.infos[1:]
		if len(l.infos) > 0 && l.talkingDialog() != nil {
			l.sendInfo()
		}
	})
}

func (l *Leg) handleInfo(r *incoming) {
	mediaType, _ := syntax.MediaType(r.Value("Content-Type"))
	switch {
	case len(r.Body()) == 0:
	case mediaType == typeDTMFRelay || mediaType == typeDTMF:
		tone, ok := toneOf(mediaType, r.Body())
		if !ok {
			r.refuse(sip.StatusBadRequest, "the signal is none of "+mapping.Keys)
			return
		}
		l.emit(Event{Type: ToneReceived, Tone: tone})
	case mediaType == typeMediaControl:
		if bytes.Contains(r.Body(), []byte("picture_fast_update")) {
			l.emit(Event{Type: KeyframeRequested})
		}
	default:
		r.reply(sip.StatusUnsupportedMediaType, "Accept: "+strings.Join([]string{typeDTMFRelay, typeDTMF, typeMediaControl}, ", "))
		return
	}
	r.reply(sip.StatusOK)
}
