package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"jinglesip/internal/base/textfile"
)

// fileReader walks the syntax tree of a TOML file. Decoding into structs would lose each key's line, and how a number
// was spelled.
type fileReader struct {
	*loader
	text       string
	seen       map[string]string // the line of each key and header so far
	lineStarts []int             // the offset of each line
	table      []string          // the path of the last table header
	lengths    map[string]int    // how many tables each list has so far
}

func (l *loader) readFile(data []byte) error {
	text, err := textfile.Decode(data)
	if err != nil {
		return fmt.Errorf("%s: %w", l.file, err)
	}

	r := fileReader{loader: l, text: text, lengths: map[string]int{}, seen: map[string]string{}}
	offset := 0
	for line := range strings.Lines(text) {
		r.lineStarts = append(r.lineStarts, offset)
		offset += len(line)
	}

	var parser unstable.Parser
	parser.Reset([]byte(text))
	for parser.NextExpression() {
		if err := r.readExpression(parser.Expression()); err != nil {
			return err
		}
	}
	if parser.Error() != nil {
		return r.syntaxError(parser.Error())
	}
	return nil
}

func (l *loader) line(number int) string { return fmt.Sprintf("%s line %d", l.file, number) }

// syntaxError has the decoder find a fault again, since it knows the line. The decoder does not read every file, because
// its time grows with the square of the number of extensions.
func (r *fileReader) syntaxError(fault error) error {
	err := cmp.Or(toml.Unmarshal([]byte(r.text), new(map[string]any)), fault)
	place := r.file
	var syntax *toml.DecodeError
	if errors.As(err, &syntax) {
		number, _ := syntax.Position()
		place = r.line(number)
		if line := strings.Split(r.text, "\n")[number-1]; strings.Contains(line, "\u00a0") {
			return fmt.Errorf("%s: there is a no-break space, as from a web page: type an ordinary space in its place", place)
		}
	}
	cause := strings.TrimPrefix(err.Error(), "toml: ")
	return fmt.Errorf("%s: %s (text needs straight double quotes, and so does a number that starts with 0)", place, cause)
}

// readExpression takes a table's header, or a key with its value.
func (r *fileReader) readExpression(node *unstable.Node) error {
	if node.Kind == unstable.KeyValue {
		return r.readKeyValue(r.table, node)
	}
	path, place := r.readKey(nil, node)
	if node.Kind == unstable.ArrayTable {
		list := strings.Join(path, ".")
		path = append(path, strconv.Itoa(r.lengths[list]))
		r.lengths[list]++
	}
	r.table = r.withinLastTable(path)
	if err := r.claim(r.table, place); err != nil {
		return err
	}
	return r.openTable(r.table, place)
}

// claim refuses a key or a table that the file has had before.
func (r *fileReader) claim(path []string, place string) error {
	name := strings.Join(path, "\x00") // a quoted key may have dots
	if first, taken := r.seen[name]; taken {
		return fmt.Errorf("%s: %.80q is already set at %s: keep one of the two", place, display(path), strings.TrimPrefix(first, r.file+" "))
	}
	r.seen[name] = place
	return nil
}

// readScalar returns a value as it is spelled. The parser lets a malformed number or date through, so those are decoded.
func (r *fileReader) readScalar(node *unstable.Node) (string, error) {
	text := string(node.Data)
	if node.Kind == unstable.String {
		return text, nil
	}
	if err := toml.Unmarshal([]byte("value = "+text), new(map[string]any)); err != nil {
		return "", r.syntaxError(err)
	}
	return text, nil
}

// withinLastTable takes a header such as [sip.phones.commands] to mean a part of the last phone above it, as TOML does.
func (r *fileReader) withinLastTable(path []string) []string {
	for end := 1; end < len(path); end++ {
		length := r.lengths[strings.Join(path[:end], ".")]
		if length > 0 && !isNumber(path[end]) {
			return slices.Insert(path, end, strconv.Itoa(length-1))
		}
	}
	return path
}

// readKey returns the path of a key within a table, and the key's line.
func (r *fileReader) readKey(table []string, node *unstable.Node) (path []string, place string) {
	path = slices.Clone(table)
	offset := 0
	for parts := node.Key(); parts.Next(); {
		path = append(path, string(parts.Node().Data))
		offset = int(parts.Node().Raw.Offset)
	}
	linesBegun, _ := slices.BinarySearch(r.lineStarts, offset+1)
	return path, r.line(linesBegun)
}

func (r *fileReader) readKeyValue(table []string, node *unstable.Node) error {
	path, place := r.readKey(table, node)
	if err := r.claim(path, place); err != nil {
		return err
	}
	return r.readValue(path, node.Value(), place)
}

func (r *fileReader) readValue(path []string, node *unstable.Node, place string) error {
	switch node.Kind {
	case unstable.InlineTable:
		for children := node.Children(); children.Next(); {
			if err := r.readKeyValue(path, children.Node()); err != nil {
				return err
			}
		}
		return nil
	case unstable.Array:
		return r.readArray(path, node, place)
	default:
		value, err := r.readScalar(node)
		if err != nil {
			return err
		}
		return r.set(path, []string{value}, place)
	}
}

// readArray takes a list of values, or of inline tables.
func (r *fileReader) readArray(path []string, node *unstable.Node, place string) error {
	var values []string
	tables := 0
	for children := node.Children(); children.Next(); {
		child := children.Node()
		if child.Kind != unstable.InlineTable && child.Kind != unstable.Array {
			value, err := r.readScalar(child)
			if err != nil {
				return err
			}
			values = append(values, value)
			continue
		}
		if err := r.readValue(append(slices.Clone(path), strconv.Itoa(tables)), child, place); err != nil {
			return err
		}
		tables++
	}
	if tables > 0 && len(values) == 0 {
		return nil
	}
	return r.set(path, values, place)
}
