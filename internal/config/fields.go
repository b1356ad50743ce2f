package config

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/agnivade/levenshtein"
)

// This file finds the field of Config that a path stands for. A path is a key cut at its dots, with the position in any
// list of tables: {"sip", "phones", "0", "user"}.

// field is a field of a table, and the key that sets it.
type field struct {
	key string
	reflect.StructField
}

// knownFields maps a reflect.Type to its []field, since a file with thousands of phones asks for the same ones.
var knownFields sync.Map

// fields lists the keys of a table, and is empty for the type of a value.
func fields(t reflect.Type) []field {
	if t.Kind() != reflect.Struct {
		return nil
	}
	if known, ok := knownFields.Load(t); ok {
		return known.([]field)
	}
	var list []field
	for _, f := range reflect.VisibleFields(t) {
		if key := f.Tag.Get("key"); key != "" {
			list = append(list, field{key, f})
		}
	}
	knownFields.Store(t, list)
	return list
}

// isTable reports whether a type is written as [table]. A map is a table whose keys the operator chooses.
func isTable(t reflect.Type) bool { return len(fields(t)) > 0 || t.Kind() == reflect.Map }

// isTableList reports whether a type is written as [[table]].
func isTableList(t reflect.Type) bool { return t.Kind() == reflect.Slice && isTable(t.Elem()) }

// Keys lists every setting, such as "sip.phones.user".
func Keys() []string { return keysOf(reflect.TypeFor[Config](), "") }

func keysOf(t reflect.Type, prefix string) (keys []string) {
	for _, f := range fields(t) {
		inner := f.Type
		if isTableList(inner) {
			inner = inner.Elem()
		}
		if len(fields(inner)) == 0 {
			keys = append(keys, prefix+f.key)
		} else {
			keys = append(keys, keysOf(inner, prefix+f.key+".")...)
		}
	}
	return keys
}

// display is the key of a path, without the positions in lists.
func display(path []string) string {
	if len(path) > 2 && path[0] == "sip" {
		path = slices.DeleteFunc(slices.Clone(path), isNumber)
	}
	return strings.Join(path, ".")
}

func isNumber(text string) bool {
	_, err := strconv.Atoi(text)
	return err == nil
}

// splitKey cuts "sip.phones.user" into "sip.phones" and "user".
func splitKey(key string) (table, name string) {
	dot := strings.LastIndex(key, ".")
	if dot < 0 {
		return "", key
	}
	return key[:dot], key[dot+1:]
}

// nearestKey finds the key or the table that was probably meant. The last part weighs most, so that it also finds a key
// that is spelled right, and stands in the wrong table.
func nearestKey(wrong string) string {
	const nameWeight = 3
	candidates := Keys()
	for _, key := range Keys() {
		if table, _ := splitKey(key); table != "" {
			candidates = append(candidates, table)
		}
	}
	wrong = strings.ToLower(wrong)
	_, wrongName := splitKey(wrong)
	distance := func(key string) int {
		_, name := splitKey(key)
		return levenshtein.ComputeDistance(wrong, key) + nameWeight*levenshtein.ComputeDistance(wrongName, name)
	}
	return slices.MinFunc(candidates, func(a, b string) int { return cmp.Compare(distance(a), distance(b)) })
}

// find returns the field at a path. It adds a table to a list where the path names the next position.
func (l *loader) find(path []string) (reflect.Value, error) {
	v := reflect.ValueOf(&l.config).Elem()
	for i, part := range path {
		if isTableList(v.Type()) {
			position, err := strconv.Atoi(part)
			if err != nil || position < 0 || position > v.Len() {
				return v, fmt.Errorf("each of %s needs a [[%[1]s]] line of its own, or in the environment the next number from 0", display(path[:i]))
			}
			if position == v.Len() {
				v.Set(reflect.Append(v, reflect.Zero(v.Type().Elem())))
			}
			v = v.Index(position)
			continue
		}
		if path[0] == "extensions" && part == "commands" {
			return v, errors.New("commands " + strayPeerKey)
		}
		all := fields(v.Type())
		found := slices.IndexFunc(all, func(f field) bool { return f.key == part })
		if found < 0 {
			return v, fmt.Errorf("there is no setting %.80q; did you mean %q?", display(path), nearestKey(display(path)))
		}
		v = v.FieldByIndex(all[found].Index)
	}
	return v, nil
}

// openTable checks that a path is that of a table.
func (l *loader) openTable(path []string, place string) error {
	l.places[strings.Join(path, ".")] = place
	v, err := l.find(path)
	switch {
	case err != nil:
		return fmt.Errorf("%s: %w", place, err)
	case isTableList(v.Type()):
		return needsDoubleBrackets(path, place)
	case !isTable(v.Type()):
		return fmt.Errorf("%s: %s is a key, not a table", place, display(path))
	}
	return nil
}

func needsDoubleBrackets(path []string, place string) error {
	return fmt.Errorf("%s: write [[%s]], with double brackets, above each one", place, display(path))
}

// set stores the values of a key.
func (l *loader) set(path, values []string, place string) error {
	l.places[strings.Join(path, ".")] = place
	if table, err := l.find(path[:len(path)-1]); err == nil && table.Kind() == reflect.Map {
		return setEntry(table, path, values, place)
	}
	v, err := l.find(path)
	switch {
	case err != nil:
		return fmt.Errorf("%s: %w", place, err)
	case v.Type() == reflect.TypeFor[map[string]Command]():
		return fmt.Errorf(`%s: %s is a table: write it as { open = "77#" }`, place, display(path))
	case isTableList(v.Type()) && len(values) > 0:
		return needsDoubleBrackets(path, place)
	case isTable(v.Type()):
		return fmt.Errorf("%s: %s is a table: write it as [%[2]s]", place, display(path))
	}
	if err := assign(v, values); err != nil {
		return fmt.Errorf("%s: %s %w", place, display(path), err)
	}
	return nil
}

// setEntry stores values in a map, under the last part of the path.
func setEntry(table reflect.Value, path, values []string, place string) error {
	entry := reflect.New(table.Type().Elem()).Elem()
	if err := assign(entry, values); err != nil {
		return fmt.Errorf("%s: %s %w", place, display(path), err)
	}
	if table.IsNil() {
		table.Set(reflect.MakeMap(table.Type()))
	}
	table.SetMapIndex(reflect.ValueOf(path[len(path)-1]), entry)
	return nil
}
