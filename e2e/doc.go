// Package e2e tests the gateway's binary between real programs and scripted peers. Each test has a network of its own,
// with no way out. The build tags soak and bench add the soak test and the benchmarks.
package e2e
