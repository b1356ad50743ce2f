package doctor

import "regexp"

const hiddenAdvice = "the service cannot see home folders or /tmp, so move it to /etc/jinglesip"

// sandbox finds the paths in the settings that the unit keeps from the service.
func (d doctor) sandbox() {
	if d.Unit == nil {
		return
	}
	sip := d.settings.SIP
	for _, path := range []string{sip.TLSCertificate, sip.TLSKey, sip.TLSCA, d.settings.Media.FFmpeg} {
		if d.Unit.Hides(path) {
			d.say(Failure, "sandbox", "%s is out of reach: %s", path, hiddenAdvice)
		}
	}
	if d.settings.Store.URL == "" && !d.Unit.LetsWrite(d.settings.DataDir) {
		d.say(Failure, "sandbox", "the service may not write to data_dir %s: set data_dir to /var/lib/jinglesip, "+
			"or use a folder outside /home and /tmp and allow it with ReadWritePaths in sudo systemctl edit jinglesip", d.settings.DataDir)
	}
}

var unopenedFile = regexp.MustCompile(`open (/[^:]+):`)

// hiddenFileAdvice explains an error about a file that the operator can see, and the service cannot.
func (d doctor) hiddenFileAdvice(err error) string {
	match := unopenedFile.FindStringSubmatch(err.Error())
	if d.Unit == nil || match == nil || !d.Unit.Hides(match[1]) {
		return ""
	}
	return "; " + hiddenAdvice
}
