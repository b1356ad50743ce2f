package relay

import (
	"slices"
	"sync"
)

// portPool hands out pairs of ports by the even one. The pair that has been free the longest goes first, so that late
// packets of one call do not reach the next.
type portPool struct {
	mu   sync.Mutex
	free []uint16
	size int
}

func newPortPool(first, last uint16) *portPool {
	p := new(portPool)
	for port := int(first) + int(first)%2; port < int(last); port += 2 {
		p.free = append(p.free, uint16(port))
	}
	p.size = len(p.free)
	return p
}

func (p *portPool) take() (port uint16, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.free) == 0 {
		return 0, false
	}
	port, p.free = p.free[0], p.free[1:]
	return port, true
}

// claim takes a given pair, and reports whether it was free.
func (p *portPool) claim(port uint16) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.Index(p.free, port)
	if i >= 0 {
		p.free = slices.Delete(p.free, i, i+1)
	}
	return i >= 0
}

func (p *portPool) release(port uint16) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.free = append(p.free, port)
}

func (p *portPool) available() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.free)
}
