package call

import "sync"

// conversionShare is a call's place among media.max_conversions. The call counts once, however many reasons it has to
// convert: its ends may share no codec, and either's link may be too narrow. It is safe for concurrent use.
type conversionShare struct {
	manager *Manager

	mu      sync.Mutex
	reasons int
}

// reserve adds a reason to convert, or says why the call may not.
func (s *conversionShare) reserve() (release func(), err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reasons == 0 {
		if err := s.manager.takeConversion(true); err != nil {
			return nil, err
		}
	}
	s.reasons++
	return sync.OnceFunc(s.release), nil
}

// restore adds a reason even above the limit, so that a resumed call keeps its picture.
func (s *conversionShare) restore() (release func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reasons == 0 {
		s.manager.countConversions(1)
	}
	s.reasons++
	return sync.OnceFunc(s.release)
}

// check says why reserve would fail.
func (s *conversionShare) check() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reasons > 0 {
		return nil
	}
	return s.manager.takeConversion(false)
}

func (s *conversionShare) release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reasons--
	if s.reasons == 0 {
		s.manager.countConversions(-1)
	}
}

// stopConvertingCodecs gives up the reason that the ends share no codec, if the call had it.
func (c *call) stopConvertingCodecs() {
	if c.releaseCodecConversion != nil {
		c.releaseCodecConversion()
		c.releaseCodecConversion = nil
	}
}
