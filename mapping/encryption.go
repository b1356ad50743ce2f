package mapping

// Encryption is how the gateway protects media towards a SIP peer. The zero value is EncryptNone.
type Encryption string

// The choices. An answer follows the offer whatever the choice, except that the last two refuse media in the clear.
const (
	EncryptNone         Encryption = ""
	EncryptSDESOptional Encryption = "sdes-optional" // keys on RTP/AVP (RFC 8643)
	EncryptSDES         Encryption = "sdes"
	EncryptDTLS         Encryption = "dtls"
)

// Required reports whether media in the clear is refused.
func (e Encryption) Required() bool { return e == EncryptSDES || e == EncryptDTLS }
