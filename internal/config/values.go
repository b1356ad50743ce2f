package config

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/idna"

	"jinglesip/sipside"
)

// assign parses the values of a key into its field. A list takes one value as a list of one.
func assign(v reflect.Value, values []string) error {
	if v.Kind() != reflect.Slice {
		if len(values) != 1 {
			return errors.New("takes one value, not a list")
		}
		return parse(v, values[0])
	}
	v.Set(reflect.MakeSlice(v.Type(), len(values), len(values)))
	for i, text := range values {
		if err := parse(v.Index(i), text); err != nil {
			return err
		}
	}
	return nil
}

// parse reads one value. Its error says what form is wanted.
func parse(v reflect.Value, text string) error {
	if v.Kind() == reflect.Pointer {
		v.Set(reflect.New(v.Type().Elem()))
		v = v.Elem()
	}
	if v.Kind() == reflect.String { // a secret may have spaces at its ends, and must not appear in an error
		v.SetString(text)
		return nil
	}
	text = strings.TrimSpace(text)
	var wanted string
	var err error
	switch target := v.Addr().Interface().(type) {
	case *bool:
		wanted = "true or false"
		*target, err = strconv.ParseBool(text)
	case *int:
		wanted = "a whole number"
		*target, err = parseCount(text)
	case *time.Duration:
		wanted = `a time with a unit, such as "45s", "12h" or "90d"`
		*target, err = parseDuration(text)
	case *Command:
		*target, err = parseCommand(text)
		return err // it does not quote the text, which is secret
	case *Host:
		wanted = `an IP address or a host name, such as "192.0.2.10" or "home.example.org"`
		*target, err = parseHost(text)
	case *netip.Addr:
		wanted = "an IP address"
		*target, err = netip.ParseAddr(text)
	case *netip.AddrPort:
		wanted = `an IP address and a port, such as "192.0.2.1:53"`
		*target, err = netip.ParseAddrPort(text)
	case *netip.Prefix:
		wanted = `IP addresses or networks, such as "192.0.2.0/24"`
		*target, err = parseNetwork(text)
	case *PortRange:
		wanted = `a range of at least 8 ports from 1024 up, such as "20000-29999"`
		*target, err = parsePorts(text)
	case *slog.Level:
		wanted = "debug, info, warn or error"
		err = target.UnmarshalText([]byte(text))
	case *sipside.Listener:
		wanted = `udp://, tcp:// or tls:// and an IP address and port, such as "udp://0.0.0.0:5060"`
		*target, err = sipside.ParseListener(text)
	}
	if err != nil {
		return fmt.Errorf("must be %s, not %.80q", wanted, text)
	}
	return nil
}

func parseCount(text string) (int, error) {
	n, err := strconv.ParseUint(strings.ReplaceAll(text, "_", ""), 10, 31)
	return int(n), err
}

func parseDuration(text string) (time.Duration, error) {
	if days, found := strings.CutSuffix(text, "d"); found {
		n, err := strconv.ParseUint(days, 10, 16)
		return time.Duration(n) * 24 * time.Hour, err
	}
	d, err := time.ParseDuration(text)
	if d < 0 {
		return 0, strconv.ErrRange
	}
	return d, err
}

// hostName wants a letter at the start of the last label, so that a mistyped IP address is not taken for a name.
var hostName = regexp.MustCompile(`^([a-z0-9_-]{1,63}\.)*[a-z][a-z0-9-]{0,62}\.?$`)

// parseHost takes an empty text as a setting that is left out.
func parseHost(text string) (Host, error) {
	if text == "" {
		return Host{}, nil
	}
	if ip, err := netip.ParseAddr(text); err == nil {
		return Host{IP: ip.Unmap()}, nil
	}
	name, err := idna.ToASCII(strings.ToLower(text))
	if err != nil || !hostName.MatchString(name) {
		return Host{}, strconv.ErrSyntax
	}
	return Host{Name: name}, nil
}

// parseServer returns a host and a port. It also takes a URI of the given scheme, and a host without a port.
func parseServer(text, scheme, defaultPort string) (string, error) {
	text = folded(text)
	if rest, isURI := strings.CutPrefix(text, scheme+":"); isURI && !isNumber(rest) {
		text = strings.TrimPrefix(rest, "//")
	}
	written, port, err := net.SplitHostPort(text)
	if err != nil {
		written = strings.Trim(text, "[]")
		port = defaultPort
	}
	host, err := parseHost(written)
	if err != nil || host == (Host{}) {
		return "", strconv.ErrSyntax
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return "", strconv.ErrRange
	}
	if host.IP.IsValid() {
		return net.JoinHostPort(host.IP.String(), port), nil
	}
	return net.JoinHostPort(host.Name, port), nil
}

// parseNetwork takes an address as the network that holds only it.
func parseNetwork(text string) (netip.Prefix, error) {
	if ip, err := netip.ParseAddr(text); err == nil {
		ip = ip.Unmap()
		return ip.Prefix(ip.BitLen())
	}
	return netip.ParsePrefix(text)
}

func parsePorts(text string) (PortRange, error) {
	const lowestPort, portsOfACall = 1024, 8
	from, to, _ := strings.Cut(text, "-")
	first, err := strconv.ParseUint(strings.TrimSpace(from), 10, 16)
	if err != nil {
		return PortRange{}, err
	}
	last, err := strconv.ParseUint(strings.TrimSpace(to), 10, 16)
	if err != nil {
		return PortRange{}, err
	}
	if first < lowestPort || last < first+portsOfACall-1 {
		return PortRange{}, strconv.ErrRange
	}
	return PortRange{uint16(first), uint16(last)}, nil
}
