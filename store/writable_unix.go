//go:build unix

package store

import "golang.org/x/sys/unix"

// checkWritable does not open the file, because closing it would end the locks that SQLite has on it in this process.
func checkWritable(path string) error { return unix.Access(path, unix.R_OK|unix.W_OK) }
