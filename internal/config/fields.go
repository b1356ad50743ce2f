package config

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/agnivade/levenshtein"

	"jinglesip/sipside"
)

// fields lists the keys of a table, and is empty for the type of a value.
func fields(t reflect.Type) []reflect.StructField {
	if t.Kind() != reflect.Struct {
		return nil
	}
	return slices.DeleteFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool { return f.Tag.Get("key") == "" })
}

func isTableList(t reflect.Type) bool { return t.Kind() == reflect.Slice && len(fields(t.Elem())) > 0 }

// Keys lists every setting, such as "sip.phones.user".
func Keys() []string { return keysOf(reflect.TypeFor[Config](), "") }

func keysOf(t reflect.Type, prefix string) (keys []string) {
	for _, f := range fields(t) {
		inner, name := f.Type, prefix+f.Tag.Get("key")
		if isTableList(inner) {
			inner = inner.Elem()
		}
		if len(fields(inner)) == 0 {
			keys = append(keys, name)
		}
		keys = append(keys, keysOf(inner, name+".")...)
	}
	return keys
}

// display leaves the positions in lists out of a path.
func display(path []string) string {
	if len(path) > 2 && path[0] == "sip" {
		path = slices.DeleteFunc(slices.Clone(path), func(part string) bool { _, err := strconv.Atoi(part); return err == nil })
	}
	return strings.Join(path, ".")
}

// nearestKey also finds a key that is spelled right, and stands in the wrong table.
func nearestKey(wrong string) string {
	last := func(key string) string { return key[strings.LastIndex(key, ".")+1:] }
	keys := Keys()
	for _, key := range Keys() {
		if i := strings.LastIndex(key, "."); i > 0 {
			keys = append(keys, key[:i])
		}
	}
	distance := func(key string) int {
		wrong := strings.ToLower(wrong)
		return levenshtein.ComputeDistance(wrong, key) + 3*levenshtein.ComputeDistance(last(wrong), last(key))
	}
	return slices.MinFunc(keys, func(a, b string) int { return cmp.Compare(distance(a), distance(b)) })
}

// splitName cuts the name of an environment variable into a path. The type is that of its value, or nil for no key.
func splitName(t reflect.Type, name string) (path []string, leaf reflect.Type) {
	if isTableList(t) {
		index, rest, _ := strings.Cut(name, "_")
		path, leaf = splitName(t.Elem(), rest)
		return append([]string{index}, path...), leaf
	} else if t.Kind() == reflect.Map {
		return []string{name}, t.Elem()
	}
	for _, f := range fields(t) {
		if key := f.Tag.Get("key"); name == key {
			return []string{key}, f.Type
		} else if rest, found := strings.CutPrefix(name, key+"_"); found && (len(fields(f.Type)) > 0 || isTableList(f.Type) || f.Type.Kind() == reflect.Map) {
			path, leaf = splitName(f.Type, rest)
			return append([]string{key}, path...), leaf
		}
	}
	return []string{name}, nil
}

// sortedNaturally puts PHONES_2 before PHONES_10.
func sortedNaturally(environment []string) []string {
	position := func(variable string) int {
		name, _, _ := strings.Cut(variable, "=")
		n, _ := strconv.Atoi(strings.Trim(name, "ABCDEFGHIJKLMNOPQRSTUVWXYZ_"))
		return n
	}
	return slices.SortedStableFunc(slices.Values(environment), func(a, b string) int { return cmp.Compare(position(a), position(b)) })
}

// set stores the values of a key. With nil it only checks that the path is that of a table.
func (l *loader) set(path, values []string, place string) error {
	v, name := reflect.ValueOf(&l.config).Elem(), display(path)
	for i, part := range path {
		index, notNumber := strconv.Atoi(part)
		switch all := fields(v.Type()); {
		case v.Kind() == reflect.Map && i == len(path)-1 && values != nil:
			if l.config.Extensions == nil {
				l.config.Extensions = map[string][]string{}
			}
			l.config.Extensions[part], l.places[strings.Join(path, ".")] = values, place
			return nil
		case isTableList(v.Type()) && notNumber == nil && index >= 0 && index <= v.Len():
			if index == v.Len() {
				v.Set(reflect.Append(v, reflect.Zero(v.Type().Elem())))
			}
			v = v.Index(index)
		case isTableList(v.Type()):
			return fmt.Errorf("%s: each of %s needs a [[%[2]s]] line of its own, or in the environment the next number from 0", place, display(path[:i]))
		default:
			j := slices.IndexFunc(all, func(f reflect.StructField) bool { return f.Tag.Get("key") == part })
			if j < 0 {
				return fmt.Errorf("%s: there is no setting %.80q; did you mean %q?", place, name, nearestKey(name))
			}
			v = v.FieldByIndex(all[j].Index)
		}
	}
	l.places[strings.Join(path, ".")] = place
	table := len(fields(v.Type())) > 0 || v.Kind() == reflect.Map
	switch {
	case isTableList(v.Type()) && (values == nil || len(values) > 0):
		return fmt.Errorf("%s: write [[%s]], with double brackets, above each one", place, name)
	case table != (values == nil):
		return fmt.Errorf("%s: %s is a %s", place, name, map[bool]string{true: "table: write it as [" + name + "]", false: "key, not a table"}[table])
	case table:
		return nil
	}
	if err := assign(v, values); err != nil {
		return fmt.Errorf("%s: %s %w", place, name, err)
	}
	return nil
}

// assign takes one value as a list of one.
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

func parse(v reflect.Value, text string) (err error) {
	if v.Kind() == reflect.Pointer {
		v.Set(reflect.New(v.Type().Elem()))
		v = v.Elem()
	}
	if v.Kind() == reflect.String { // a secret may have spaces at its ends, and is never quoted
		v.SetString(text)
		return nil
	}
	var wanted string
	switch text = strings.TrimSpace(text); target := v.Addr().Interface().(type) {
	case *bool:
		wanted = "true or false"
		*target, err = strconv.ParseBool(text)
	case *int:
		var n uint64
		n, err = strconv.ParseUint(strings.ReplaceAll(text, "_", ""), 10, 31)
		wanted, *target = "a whole number", int(n)
	case *time.Duration:
		wanted = `a time with a unit, such as "45s", "12h" or "90d"`
		*target, err = parseDuration(text)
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
		wanted, err = "debug, info, warn or error", target.UnmarshalText([]byte(text))
	case *sipside.Listener:
		wanted = `udp://, tcp:// or tls:// and an IP address and port, such as "udp://0.0.0.0:5060"`
		*target, err = sipside.ParseListener(text)
	}
	if err != nil {
		return fmt.Errorf("must be %s, not %.80q", wanted, text)
	}
	return nil
}

func parseDuration(text string) (time.Duration, error) {
	if days, found := strings.CutSuffix(text, "d"); found {
		n, err := strconv.ParseUint(days, 10, 16)
		return time.Duration(n) * 24 * time.Hour, err
	}
	d, err := time.ParseDuration(text)
	if d < 0 {
		err = strconv.ErrRange
	}
	return d, err
}

func parseNetwork(text string) (netip.Prefix, error) {
	if ip, err := netip.ParseAddr(text); err == nil {
		return ip.Unmap().Prefix(ip.Unmap().BitLen())
	}
	return netip.ParsePrefix(text)
}

func parsePorts(text string) (PortRange, error) {
	a, b, _ := strings.Cut(text, "-")
	first, errFirst := strconv.ParseUint(strings.TrimSpace(a), 10, 16)
	last, errLast := strconv.ParseUint(strings.TrimSpace(b), 10, 16)
	if errFirst != nil || errLast != nil || first < 1024 || last < first+7 {
		return PortRange{}, strconv.ErrRange
	}
	return PortRange{uint16(first), uint16(last)}, nil
}
