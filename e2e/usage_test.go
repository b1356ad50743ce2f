//go:build bench || soak

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	. "jinglesip/internal/testpeer"
)

// cpuTime is the time that all of a process's threads have run, in the kernel too.
func cpuTime(t *testing.T, pid int) (sum time.Duration) {
	for _, file := range Must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid)))(t) {
		sum += time.Duration(Must(strconv.ParseInt(strings.Fields(string(Must(os.ReadFile(file))(t)))[0], 10, 64))(t))
	}
	return sum
}

func residentMB(t *testing.T, pid int) float64 {
	status := Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)))(t)
	return Must(strconv.ParseFloat(string(regexp.MustCompile(`VmRSS:\s+(\d+)`).FindSubmatch(status)[1]), 64))(t) * 1024 / 1e6
}

func quantile[V time.Duration | float64](values []V, q float64) V {
	return slices.Sorted(slices.Values(values))[int(q*float64(len(values)))]
}

func median[V time.Duration | float64](values []V) V { return quantile(values, 0.5) }

// measuredSettings are those of an operator with many calls.
var measuredSettings = []string{`log.level = "info"`, `media.timeout = "30m"`, `calls.max_per_user = 5000`, `calls.max = 5000`}
