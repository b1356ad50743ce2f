package store

import (
	"errors"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

func TestWhichErrorsOfPostgresPass(t *testing.T) {
	for code, passes := range map[string]bool{"08P01": true, "25006": true, "53300": true, "57P03": true, "28P01": false, "3D000": false, "42501": false} {
		if err := (postgres{}).explain(&pgconn.PgError{Code: code}); errors.Is(err, ErrUnavailable) != passes {
			t.Errorf("%s gives: %v", code, err)
		}
	}
}
