package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"reflect"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"jinglesip/internal/base/textfile"
)

// DefaultPath is where the packages put the file.
const DefaultPath = "/etc/jinglesip/jinglesip.toml"

// Load reads a file and then the environment, and checks the result. The default file may be missing. An error is one
// line that names the place and the remedy, and holds no secret.
func Load(path string, environment []string) (*Config, error) {
	data, err := os.ReadFile(path)
	if err != nil && (path != DefaultPath || !errors.Is(err, fs.ErrNotExist)) {
		return nil, fmt.Errorf("the config file %s cannot be read (%w): name it with --config, or write one with jinglesip init", path, errors.Unwrap(err))
	}
	l := loader{config: defaults(), file: path, places: map[string]string{}}
	if err = l.readFile(data); err == nil {
		err = l.readEnvironment(environment)
	}
	if err == nil {
		err = l.complete()
	}
	if err != nil {
		return nil, err
	}
	return &l.config, nil
}

type loader struct {
	config Config
	file   string
	places map[string]string // where each key was set, by a path such as "sip.phones.0.user"
}

func (l *loader) line(n int) string { return fmt.Sprintf("%s line %d", l.file, n) }

// readFile walks the syntax tree, since decoding into structs would lose each key's line and how a number was spelled.
func (l *loader) readFile(data []byte) error {
	text, err := textfile.Decode(data)
	if err != nil {
		return fmt.Errorf("%s: %w", l.file, err)
	}
	if err := toml.Unmarshal([]byte(text), new(map[string]any)); err != nil {
		place := l.file
		if syntax := new(toml.DecodeError); errors.As(err, &syntax) {
			row, _ := syntax.Position()
			if place = l.line(row); strings.Contains(strings.Split(text, "\n")[row-1], "\u00a0") {
				return fmt.Errorf("%s: there is a no-break space, as from a web page: type an ordinary space in its place", place)
			}
		}
		return fmt.Errorf(`%s: %s (text needs straight double quotes, and so does a number that starts with 0)`, place, strings.TrimPrefix(err.Error(), "toml: "))
	}
	var p unstable.Parser
	var table []string
	arrays := map[string]int{}
	for p.Reset([]byte(text)); p.NextExpression() && err == nil; {
		node := p.Expression()
		if node.Kind == unstable.KeyValue {
			err = l.readKeyValue(&p, table, node)
			continue
		}
		var place string
		if table, place = l.key(&p, nil, node); node.Kind == unstable.ArrayTable {
			name := strings.Join(table, ".")
			table = append(table, strconv.Itoa(arrays[name]))
			arrays[name]++
		}
		err = l.set(table, nil, place)
	}
	return err
}

func (l *loader) key(p *unstable.Parser, prefix []string, node *unstable.Node) (path []string, place string) {
	path = append(path, prefix...)
	for parts := node.Key(); parts.Next(); {
		path, place = append(path, string(parts.Node().Data)), l.line(p.Shape(parts.Node().Raw).Start.Line)
	}
	return path, place
}

func (l *loader) readKeyValue(p *unstable.Parser, table []string, node *unstable.Node) error {
	path, place := l.key(p, table, node)
	return l.readValue(p, path, node.Value(), place)
}

func (l *loader) readValue(p *unstable.Parser, path []string, node *unstable.Node, place string) (err error) {
	if node.Kind != unstable.Array && node.Kind != unstable.InlineTable {
		return l.set(path, []string{string(node.Data)}, place)
	}
	values, tables := []string{}, 0
	for children := node.Children(); children.Next() && err == nil; {
		switch child := children.Node(); child.Kind {
		case unstable.KeyValue:
			err = l.readKeyValue(p, path, child)
		case unstable.InlineTable, unstable.Array:
			err = l.readValue(p, append(path[:len(path):len(path)], strconv.Itoa(tables)), child, place)
			tables++
		default:
			values = append(values, string(child.Data))
		}
	}
	if err != nil || node.Kind == unstable.InlineTable || tables > 0 && len(values) == 0 {
		return err
	}
	return l.set(path, values, place)
}

const environmentPrefix = "JINGLESIP_"

// readEnvironment takes JINGLESIP_XMPP_SECRET for xmpp.secret. Names that start with no table's are other programs'.
func (l *loader) readEnvironment(environment []string) error {
	for _, variable := range sortedNaturally(environment) {
		name, text, _ := strings.Cut(variable, "=")
		rest, ours := strings.CutPrefix(name, environmentPrefix)
		path, leaf := splitName(reflect.TypeFor[Config](), strings.ToLower(rest))
		if !ours || len(path) == 1 && leaf == nil {
			continue
		}
		values := []string{text}
		if leaf != nil && leaf.Kind() == reflect.Slice {
			values = strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ' ' })
		}
		if err := l.set(path, append([]string{}, values...), name); err != nil {
			return err
		}
	}
	return nil
}
