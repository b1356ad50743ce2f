package mapping

import "slices"

// Reason says why a Jingle session ends.
type Reason struct {
	Condition Condition
	Text      string
}

// Condition is one of the reasons of XEP-0166, section 7.4.
type Condition string

// The conditions.
const (
	AlternativeSession      Condition = "alternative-session"
	Busy                    Condition = "busy"
	Cancel                  Condition = "cancel"
	ConnectivityError       Condition = "connectivity-error"
	Decline                 Condition = "decline"
	Expired                 Condition = "expired"
	FailedApplication       Condition = "failed-application"
	FailedTransport         Condition = "failed-transport"
	GeneralError            Condition = "general-error"
	Gone                    Condition = "gone"
	IncompatibleParameters  Condition = "incompatible-parameters"
	MediaError              Condition = "media-error"
	SecurityError           Condition = "security-error"
	Success                 Condition = "success"
	Timeout                 Condition = "timeout"
	UnsupportedApplications Condition = "unsupported-applications"
	UnsupportedTransports   Condition = "unsupported-transports"
)

// reasons is the table between the two networks, which no standard gives. Nothing becomes 503, which would make a
// proxy avoid the whole gateway (RFC 7247), and only a refusal by the user becomes a 6xx, which stops other branches.
var reasons = map[Condition]struct {
	status int       // what SIP gets for the condition
	from   []int     // the statuses that become the condition
	legacy Condition // the nearest condition of 2008
}{
	Success:                 {480, nil, Success},
	Busy:                    {486, []int{486, 600, 491}, Busy},
	Decline:                 {603, []int{603, 403, 402, 433, 607, 608}, Decline},
	Cancel:                  {480, []int{487}, Success},
	Timeout:                 {480, []int{408, 504}, ConnectivityError},
	Expired:                 {480, nil, ConnectivityError},
	Gone:                    {480, []int{404, 410, 414, 416, 480, 481, 484, 485, 604}, GeneralError},
	AlternativeSession:      {480, []int{300, 301, 302, 305, 380}, GeneralError},
	ConnectivityError:       {480, []int{430, 439, 482, 483, 502, 503}, ConnectivityError},
	FailedTransport:         {480, []int{580}, ConnectivityError},
	FailedApplication:       {488, []int{488, 606}, MediaError},
	IncompatibleParameters:  {488, []int{406, 420, 421, 422}, MediaError},
	MediaError:              {488, nil, MediaError},
	UnsupportedApplications: {488, []int{405, 415, 501}, UnsupportedApplications},
	UnsupportedTransports:   {488, nil, UnsupportedTransports},
	SecurityError:           {488, []int{401, 407, 428, 436, 437, 438, 493, 494}, GeneralError},
	GeneralError:            {500, nil, GeneralError},
}

// known maps what clients have invented onto the conditions above.
func (c Condition) known() Condition {
	if _, ok := reasons[c]; ok || c == "" {
		return c
	}
	switch c {
	case "no-error":
		return Success
	case "application-error", "unsupported-codecs":
		return FailedApplication
	}
	return GeneralError
}

func (c Condition) legacy() Condition { return reasons[c.known()].legacy }

// Status is the SIP status that refuses a call for this reason. No reason at all counts as the user's refusal.
func (c Condition) Status() int {
	if c == "" {
		c = Decline
	}
	return reasons[c.known()].status
}

// ConditionOf is the Jingle reason for a final SIP status.
func ConditionOf(status int) Condition {
	if status < 300 {
		return Success
	}
	for condition, row := range reasons {
		if slices.Contains(row.from, status) {
			return condition
		}
	}
	const redirection, globalFailure = 3, 6
	switch class := status / 100; class {
	case redirection:
		return AlternativeSession
	case globalFailure:
		return Decline
	}
	return GeneralError
}
