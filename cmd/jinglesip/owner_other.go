//go:build !linux

package main

// asOwnerOf only runs the function. The packages, and with them the service's user, are for Linux.
func asOwnerOf(_ string, f func() error) error { return f() }
