package mapping

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"math/big"
	"slices"
	"strings"
)

// Crypto is an SDES key (RFC 4568).
type Crypto struct {
	Tag           uint32 `json:"tag"`
	Suite         string `json:"suite"` // readers give it in upper case
	KeyParams     string `json:"key_params"`
	SessionParams string `json:"session_params,omitempty"`
}

// The SDES suites that the gateway speaks.
const (
	SuiteGCM128 = "AEAD_AES_128_GCM"
	SuiteGCM256 = "AEAD_AES_256_GCM"
	SuiteCM80   = "AES_CM_128_HMAC_SHA1_80"
	SuiteCM32   = "AES_CM_128_HMAC_SHA1_32"
)

// suiteSizes has the bytes of each suite's master key and master salt.
var suiteSizes = map[string]struct{ key, salt int }{
	SuiteGCM128: {16, 12},
	SuiteGCM256: {32, 12},
	SuiteCM80:   {16, 14},
	SuiteCM32:   {16, 14},
}

// unsupportedSessionParams ask for a key derivation rate, or for packets without protection.
var unsupportedSessionParams = []string{"KDR", "UNENCRYPTED_SRTP", "UNENCRYPTED_SRTCP", "UNAUTHENTICATED_SRTP"}

// maxMKIBytes is the limit of RFC 4568, section 6.1.
const maxMKIBytes = 128

// NewCrypto makes a random key for one of the suites above.
func NewCrypto(tag uint32, suite string) Crypto {
	size := suiteSizes[suite]
	material := make([]byte, size.key+size.salt)
	_, _ = rand.Read(material) // It never fails.
	return Crypto{Tag: tag, Suite: suite, KeyParams: "inline:" + base64.StdEncoding.EncodeToString(material)}
}

// Key returns the master key and salt, or says why the gateway cannot use them. Of several keys it returns the first.
// The error never holds the key.
func (c Crypto) Key() (key, salt []byte, err error) {
	size, known := suiteSizes[c.Suite]
	if !known {
		return nil, nil, fmt.Errorf("the SDES suite %q is not supported", c.Suite)
	}
	for param := range strings.FieldsSeq(strings.ToUpper(c.SessionParams)) {
		name, _, _ := strings.Cut(param, "=")
		if slices.Contains(unsupportedSessionParams, name) {
			return nil, nil, fmt.Errorf("the %s key asks for %s, which is not supported", c.Suite, name)
		}
	}
	first := c.firstKey()
	material, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(first.keySalt, "="))
	if !strings.EqualFold(first.method, "inline") || err != nil || len(material) != size.key+size.salt {
		return nil, nil, fmt.Errorf("the %s key is not %d bytes of inline base64", c.Suite, size.key+size.salt)
	}
	if first.mki != "" && c.MKI() == nil {
		return nil, nil, fmt.Errorf("the MKI of the %s key is not a number and a length that holds it", c.Suite)
	}
	return material[:size.key], material[size.key:], nil
}

// MKI returns the master key identifier, as it stands in each SRTP and SRTCP packet that Key protects. It is nil for
// a key that has none.
func (c Crypto) MKI() []byte {
	valueText, lengthText, _ := strings.Cut(c.firstKey().mki, ":")
	length := int(number[uint8](lengthText))
	if length == 0 || length > maxMKIBytes {
		return nil
	}
	value, ok := new(big.Int).SetString(valueText, 10)
	if !ok || value.Sign() < 0 || value.BitLen() > 8*length {
		return nil
	}
	return value.FillBytes(make([]byte, length))
}

// keyParam is one key of a crypto attribute, which is written method:keySalt|lifetime|mki. The last two are optional.
type keyParam struct{ method, keySalt, mki string }

func (c Crypto) firstKey() keyParam {
	first, _, _ := strings.Cut(c.KeyParams, ";")
	method, info, _ := strings.Cut(first, ":")
	keySalt, options, _ := strings.Cut(info, "|")
	param := keyParam{method: method, keySalt: keySalt}
	for option := range strings.SplitSeq(options, "|") {
		if strings.Contains(option, ":") { // A lifetime has no colon.
			param.mki = option
		}
	}
	return param
}

// String leaves the key out, so that it reaches no log.
func (c Crypto) String() string { return c.Suite }
