package call

import (
	"errors"
	"fmt"
	"sync"
)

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
		if err := s.manager.takeConversion(); err != nil {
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
	return s.manager.checkConversion()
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

// checkConversion says why one more call could not be converted.
func (m *Manager) checkConversion() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.conversionObstacle()
}

// takeConversion counts one more converted call, or says why there can be none.
func (m *Manager) takeConversion() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.conversionObstacle(); err != nil {
		return err
	}
	m.conversions++
	return nil
}

// conversionObstacle must be called with the lock held.
func (m *Manager) conversionObstacle() error {
	if m.config.NoConversion != nil {
		return fmt.Errorf("conversion is off: %w", m.config.NoConversion)
	}
	if m.conversions >= m.Routes().Settings().Media.MaxConversions {
		return errors.New("no more conversions are allowed (media.max_conversions)")
	}
	return nil
}

func (m *Manager) countConversions(change int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.conversions += change
}

func (m *Manager) convertedCalls() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.conversions
}

func (m *Manager) conversionLimit() int {
	if m.config.NoConversion != nil {
		return 0
	}
	return m.Routes().Settings().Media.MaxConversions
}
