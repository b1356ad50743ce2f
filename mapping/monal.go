package mapping

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"jinglesip/internal/base/xmltree"
)

// Monal names format parameters after the fields of its SDP library: with underscores, the H.264 profile in decimal and
// flags as "true". It garbles the standard names, and any list of two or more that it does not know.
var (
	// monalRenamed are the parameters that it spells with underscores.
	monalRenamed = []string{
		h264ModeParam, h264AsymmetryParam, h264ProfileParam, "max-fs", "max-cpb", "max-dpb", "max-br", "max-mbps", "max-fr",
	}
	// monalFlags are those whose values it spells "true" and "false".
	monalFlags = []string{h264AsymmetryParam, "usedtx", "stereo", "useinbandfec", "cbr"}
	// monalUnchanged are those that it knows in their standard form.
	monalUnchanged = []string{"maxplaybackrate", "maxaveragebitrate", "minptime", "profile-id"}
)

// monalTones is its name, with that spelling, for the bare fmtp of telephone-event.
const monalTones = "dtmp_tones"

// standardName undoes Monal's spelling of a name. It fails for a name that is not spelled so.
func standardName(monal string) (string, bool) {
	name := strings.ReplaceAll(monal, "_", "-")
	return name, name != monal && slices.Contains(monalRenamed, name)
}

func usesMonalSpelling(jingle *xmltree.Element) bool {
	for content := range jingle.All("content") {
		for payloadType := range content.Child("description").All("payload-type") {
			for parameter := range payloadType.All("parameter") {
				if _, renamed := standardName(parameter.Attr("name")); renamed {
					return true
				}
			}
		}
	}
	return false
}

// fromMonal returns parameters in their standard form. Those that have it already stay as they are.
func fromMonal(params []Param) (standard []Param) {
	for _, p := range params {
		p = p.fromMonal()
		if !slices.Contains(standard, p) { // Monal repeats the profile.
			standard = append(standard, p)
		}
	}
	return standard
}

func (p Param) fromMonal() Param {
	if p.Name == monalTones {
		return Param{Value: p.Value}
	}
	if name, renamed := standardName(p.Name); renamed {
		p.Name = name
		if name == h264ProfileParam {
			p.Value = fmt.Sprintf("%06x", number[uint32](p.Value))
		}
	}
	if set, err := strconv.ParseBool(p.Value); err == nil && slices.Contains(monalFlags, p.Name) {
		p.Value = "0"
		if set {
			p.Value = "1"
		}
	}
	return p
}

// toMonal returns the parameters that Monal knows, in its spelling.
func toMonal(params []Param) (monal []Param) {
	for _, p := range params {
		p.Name = strings.ToLower(p.Name)
		isFlag := slices.Contains(monalFlags, p.Name)
		isRenamed := slices.Contains(monalRenamed, p.Name)
		known := isFlag || isRenamed || slices.Contains(monalUnchanged, p.Name)
		if !known {
			continue
		}
		if isFlag {
			p.Value = strconv.FormatBool(p.Value == "1")
		}
		if p.Name == h264ProfileParam {
			id, _ := strconv.ParseUint(p.Value, 16, 24)
			p.Value = decimal(id)
		}
		if isRenamed {
			p.Name = strings.ReplaceAll(p.Name, "-", "_")
		}
		monal = append(monal, p)
	}
	return monal
}
