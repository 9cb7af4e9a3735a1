package etcd

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

const (
	watchers = 1000
	leases   = 10_000
	// Seconds. The client renews each lease three times in that span, as it does for a session's default.
	leaseTTL = 60
)

func peakMiB(pid int) int {
	status := must(os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)))
	return must(strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))) >> 10
}

func inParallel(count int, do func(int)) {
	const workers = 200
	var all sync.WaitGroup
	for worker := range workers {
		all.Go(func() {
			for i := worker; i < count; i += workers {
				do(i)
			}
		})
	}
	all.Wait()
}

// crowd keeps the leases alive, each with a key, and watches `watched(i)` on 100 connections, until the test ends.
func crowd(t *testing.T, address string, watched func(int) string) []clientv3.WatchChan {
	ctx, clients := t.Context(), make([]*clientv3.Client, 100)
	for i := range clients {
		clients[i] = connect(t, address)
	}
	inParallel(leases, func(i int) {
		c := clients[i%len(clients)]
		lease := must(c.Grant(ctx, leaseTTL))
		must(c.Put(ctx, fmt.Sprint("holder/", i), "address", clientv3.WithLease(lease.ID)))
		must(c.KeepAlive(ctx, lease.ID))
	})
	watches := make([]clientv3.WatchChan, watchers)
	inParallel(watchers, func(i int) {
		watches[i] = clients[i%len(clients)].Watch(ctx, watched(i), clientv3.WithCreatedNotify())
		<-watches[i]
	})
	return watches
}

func TestWatchersAndLeasesFitInMemory(t *testing.T) {
	eu := startNetwork(t, "eu=4").cluster("eu")
	watches := crowd(t, eu.Etcd, func(int) string { return "config" })
	expect(t, "watchers", metric(eu.Gateway, "hamava_gateway_watchers"), watchers)
	// A copy of this for each watcher would be twice the limit.
	c, value := connect(t, eu.Etcd), strings.Repeat("v", 512<<10)
	must(c.Put(t.Context(), "config", value))
	for _, watch := range watches {
		expect(t, "the event's size", len(receive(t, watch).Events[0].Kv.Value), len(value))
	}
	expect(t, "leases", len(must(c.Leases(t.Context())).Leases), leases)
	peak := peakMiB(eu.GatewayPid)
	t.Logf("the gateway's peak was %d MiB", peak)
	expect(t, "under 256 MiB", peak < 256, true)
}

func TestASlowWatcherIsCancelled(t *testing.T) {
	const puts = 64
	ctx, eu := t.Context(), startNetwork(t, "eu=4").cluster("eu")
	// With a fixed window, gRPC takes in no more than its caller reads.
	connection := must(grpc.NewClient(eu.Etcd, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithStaticStreamWindowSize(1<<16)))
	defer connection.Close()
	limited, cancel := context.WithTimeout(ctx, 3*waitTimeout)
	defer cancel()
	slow := must(pb.NewWatchClient(connection).Watch(limited))
	check(slow.Send(creation(&pb.WatchCreateRequest{Key: []byte("k")})))
	must(slow.Recv())

	c := connect(t, eu.Etcd)
	prompt := c.Watch(ctx, "k", clientv3.WithRev(2))
	for range puts {
		revision := must(c.Put(ctx, "k", strings.Repeat("v", 1<<20))).Header.Revision
		expect(t, "the prompt watcher's event", receive(t, prompt).Events[0].Kv.ModRevision, revision)
	}
	// The gateway forgives a pause of five seconds.
	time.Sleep(6 * time.Second)
	for next := int64(2); ; next++ {
		response := must(slow.Recv())
		if response.Canceled {
			expect(t, "the reason", response.CancelReason, fmt.Sprint("the watcher is too slow; watch again from revision ", next))
			break
		}
		expect(t, "the slow watcher's event", response.Events[0].Kv.ModRevision, next)
		expect(t, "it is cancelled before the end", next <= puts, true)
	}
}

// busyCores starts a measurement, and returns how to read the mean number of cores that have worked since.
// Time that a hypervisor gave to others does not count.
func busyCores() func() float64 {
	seconds := func() (sum float64) {
		fields := strings.Fields(string(must(os.ReadFile("/proc/stat"))))
		for _, column := range []int{1, 2, 3, 6, 7} { // user, nice, system, irq, softirq
			sum += must(strconv.ParseFloat(fields[column], 64)) / 100
		}
		return sum
	}
	began, before := time.Now(), seconds()
	return func() float64 { return (seconds() - before) / time.Since(began).Seconds() }
}

// Alternates runs with and without the crowd, each on a new network, and compares their medians: of writes a second,
// and of writes a second for each busy core, which a virtual machine's neighbours disturb far less.
func TestCostOfWatchersAndLeases(t *testing.T) {
	pairs := setting("PAIRS", 0)
	if pairs == 0 {
		t.Skip("a measurement: set PAIRS, on a quiet machine and with a release build")
	}
	rates, perCore := map[bool][]float64{}, map[bool][]float64{}
	for _, crowded := range slices.Repeat([]bool{false, true}, pairs) {
		t.Run(fmt.Sprint("crowded=", crowded), func(t *testing.T) {
			eu := startNetwork(t, "eu=4").cluster("eu")
			if crowded {
				// Every tenth of the benchmark's keys has a watcher, so every tenth write is an event.
				key := func(i int) string { return fmt.Sprintf("bench/%016x", uint64(10*i)*0x9e3779b97f4a7c15) }
				for _, watch := range crowd(t, eu.Etcd, key) {
					go func() {
						for range watch {
						}
					}()
				}
			}
			var report struct{ Total struct{ PerSecond float64 } }
			bench := exec.Command("hamava", "bench", "--etcd", eu.Etcd, "--reads=0", "--keys=10000",
				"--distribution=uniform", "--duration=20s", "--output=json")
			busy := busyCores()
			check(json.Unmarshal(must(bench.Output()), &report))
			cores := busy()
			rates[crowded] = append(rates[crowded], report.Total.PerSecond)
			perCore[crowded] = append(perCore[crowded], report.Total.PerSecond/cores)
			t.Logf("%.0f writes/s on %.2f cores, %.0f events, gateway peak %d MiB", report.Total.PerSecond, cores,
				metric(eu.Gateway, "hamava_gateway_watch_events_total"), peakMiB(eu.GatewayPid))
		})
	}
	median := func(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
	cost := func(of map[bool][]float64) float64 { return 100 * (1 - median(of[true])/median(of[false])) }
	t.Logf("%d watchers and %d leases cost %.1f%% of write throughput, and %.1f%% for each busy core",
		watchers, leases, cost(rates), cost(perCore))
	expect(t, "under 20%", cost(perCore) < 20, true)
}
