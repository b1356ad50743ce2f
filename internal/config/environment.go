package config

import (
	"cmp"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

const environmentPrefix = "JINGLESIP_"

// readEnvironment takes JINGLESIP_XMPP_SECRET for xmpp.secret.
func (l *loader) readEnvironment(environment []string) error {
	for _, variable := range sortedNaturally(environment) {
		name, text, _ := strings.Cut(variable, "=")
		key, hasPrefix := strings.CutPrefix(name, environmentPrefix)
		if !hasPrefix {
			continue
		}
		path, valueType := splitName(reflect.TypeFor[Config](), strings.ToLower(key))
		// A name that starts with no table's, such as JINGLESIP_CONFIG, is not meant as a setting.
		if len(path) == 1 && valueType == nil {
			continue
		}
		values := []string{text}
		if valueType != nil && valueType.Kind() == reflect.Slice {
			values = strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ' ' })
		}
		if err := l.set(path, values, name); err != nil {
			return err
		}
	}
	return nil
}

// splitName cuts the name of a variable into a path within a table. The type is nil if there is no such key.
func splitName(table reflect.Type, name string) (path []string, valueType reflect.Type) {
	if isTableList(table) {
		position, rest, _ := strings.Cut(name, "_")
		path, valueType = splitName(table.Elem(), rest)
		return append([]string{position}, path...), valueType
	}
	if table.Kind() == reflect.Map {
		return []string{name}, table.Elem()
	}
	for _, f := range fields(table) {
		if name == f.key {
			return []string{f.key}, f.Type
		}
		rest, startsWithKey := strings.CutPrefix(name, f.key+"_")
		if startsWithKey && (isTable(f.Type) || isTableList(f.Type)) {
			path, valueType = splitName(f.Type, rest)
			return append([]string{f.key}, path...), valueType
		}
	}
	return []string{name}, nil
}

// sortedNaturally puts PHONES_2 before PHONES_10.
func sortedNaturally(environment []string) []string {
	position := func(variable string) int {
		name, _, _ := strings.Cut(variable, "=")
		n, _ := strconv.Atoi(strings.Trim(name, "ABCDEFGHIJKLMNOPQRSTUVWXYZ_")) // a name without a number goes first
		return n
	}
	return slices.SortedStableFunc(slices.Values(environment), func(a, b string) int { return cmp.Compare(position(a), position(b)) })
}
