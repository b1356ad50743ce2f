package config

import (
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
	lineStarts []int          // the offset of each line
	table      []string       // the path of the last table header
	lengths    map[string]int // how many tables each list has so far
}

func (l *loader) readFile(data []byte) error {
	text, err := textfile.Decode(data)
	if err != nil {
		return fmt.Errorf("%s: %w", l.file, err)
	}
	if err := l.checkSyntax(text); err != nil {
		return err
	}

	r := fileReader{loader: l, lengths: map[string]int{}}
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
	return nil
}

func (l *loader) line(number int) string { return fmt.Sprintf("%s line %d", l.file, number) }

// checkSyntax uses the decoder, which finds more than the parser does, such as a key that is set twice.
func (l *loader) checkSyntax(text string) error {
	err := toml.Unmarshal([]byte(text), new(map[string]any))
	if err == nil {
		return nil
	}
	place := l.file
	var syntax *toml.DecodeError
	if errors.As(err, &syntax) {
		number, _ := syntax.Position()
		place = l.line(number)
		if line := strings.Split(text, "\n")[number-1]; strings.Contains(line, "\u00a0") {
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
	return r.openTable(r.table, place)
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
		return r.set(path, []string{string(node.Data)}, place)
	}
}

// readArray takes a list of values, or of inline tables.
func (r *fileReader) readArray(path []string, node *unstable.Node, place string) error {
	var values []string
	tables := 0
	for children := node.Children(); children.Next(); {
		child := children.Node()
		if child.Kind != unstable.InlineTable && child.Kind != unstable.Array {
			values = append(values, string(child.Data))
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
