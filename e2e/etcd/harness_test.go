// Tests of the gateway's etcd API, with etcd's own clients, against real processes. Start them with ./run.
package etcd

import (
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
)

// How long anything may take. It is far above what is normal, since the machine may be busy.
const waitTimeout = 2 * time.Minute

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func expectText(t *testing.T, got any, pattern string) {
	t.Helper()
	if !regexp.MustCompile(pattern).MatchString(fmt.Sprint(got)) {
		t.Fatalf("got %q, want a match of %q", fmt.Sprint(got), pattern)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(waitTimeout); !holds(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func receive[T any](t *testing.T, channel <-chan T) T {
	t.Helper()
	select {
	case value, open := <-channel:
		expect(t, "the channel is open", open, true)
		return value
	case <-time.After(waitTimeout):
		t.Fatal("nothing arrived")
		panic("unreachable")
	}
}

func setting(name string, otherwise int) int {
	if text := os.Getenv(name); text != "" {
		return must(strconv.Atoi(text))
	}
	return otherwise
}

// A process runs until its test ends, and never outlives the tests.
type process struct {
	*exec.Cmd
	log string
}

func start(t *testing.T, program string, args ...string) process {
	log := must(os.Create(filepath.Join(t.TempDir(), "log")))
	defer log.Close()
	p := process{exec.Command(program, args...), log.Name()}
	p.Stdout, p.Stderr, p.SysProcAttr = log, log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	check(p.Start())
	t.Cleanup(func() {
		_ = p.stop()
		if output := p.output(); t.Failed() {
			t.Logf("%v:\n%s", p.Args, output[max(0, len(output)-2000):])
		}
	})
	return p
}

func (p process) stop() error {
	_ = p.Process.Signal(syscall.SIGTERM)
	return p.Wait()
}

func (p process) output() string { return string(must(os.ReadFile(p.log))) }

// run returns what a program printed, on either stream.
func run(input, program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*waitTimeout)
	defer cancel()
	command := exec.CommandContext(ctx, program, args...)
	command.Stdin = strings.NewReader(input)
	output, err := command.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%v: %w: %s", command.Args, err, output)
	}
	return string(output), err
}

func readJSON(path string, into any) bool {
	content, err := os.ReadFile(path)
	return err == nil && json.Unmarshal(content, into) == nil
}

func fetch(url string) ([]byte, error) {
	response, err := http.Get(url)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s: %s", url, response.Status)
	}
	return io.ReadAll(response.Body)
}

type cluster struct {
	Gateway, Etcd string
	GatewayPid    int
	Replicas      []struct {
		Name, HTTP, Address string
		Pid                 int
	}
}

// A network is run by `hamava dev`.
type network struct {
	t   *testing.T
	dir string
}

func startNetwork(t *testing.T, clusters string, flags ...string) network {
	n := network{t, filepath.Join(t.TempDir(), "data")}
	start(t, "hamava", append([]string{"dev", "--base-port=0", "--clusters", clusters, "--data-dir", n.dir}, flags...)...)
	eventually(t, "the network serves", func() bool { return readJSON(filepath.Join(n.dir, "endpoints.json"), new(any)) })
	return n
}

func (n network) cluster(name string) cluster {
	var endpoints struct{ Clusters map[string]cluster }
	expect(n.t, "endpoints.json is readable", readJSON(filepath.Join(n.dir, "endpoints.json"), &endpoints), true)
	return endpoints.Clusters[name]
}

func (n network) hamava(args ...string) string {
	return must(run("", "hamava", append(args, "--data-dir", n.dir)...))
}

// killLeader returns the name of the replica that it killed.
func (n network) killLeader(name string) string {
	var status struct{ Leader string }
	replicas := n.cluster(name).Replicas
	check(json.Unmarshal(must(fetch(replicas[0].HTTP+"/v1/status")), &status))
	for _, replica := range replicas {
		if replica.Name == status.Leader {
			check(syscall.Kill(replica.Pid, syscall.SIGKILL))
			return replica.Name
		}
	}
	panic("the leader is no replica: " + status.Leader)
}

// A gateway runs beside those of `hamava dev`, with flags of its own.
type gateway struct {
	process
	HTTP, Etcd string
}

func (n network) startGateway(name string, flags ...string) gateway {
	var seeds []string
	for _, replica := range n.cluster(name).Replicas {
		seeds = append(seeds, replica.Address)
	}
	seed := must(hex.DecodeString(strings.TrimSpace(string(must(os.ReadFile(filepath.Join(n.dir, "authority.key")))))))
	authority := fmt.Sprintf("%x", ed25519.NewKeyFromSeed(seed).Public())
	addresses := filepath.Join(n.t.TempDir(), "addresses.json")
	g := gateway{process: start(n.t, "hamava", append([]string{
		"gateway", "--listen=127.0.0.1:0", "--etcd=127.0.0.1:0", "--address-file", addresses,
		"--seeds", strings.Join(seeds, ","), "--authority", authority,
		"--key-file", filepath.Join(n.dir, "gateway.key"),
	}, flags...)...)}
	eventually(n.t, "the gateway has found its cluster", func() bool {
		return readJSON(addresses, &g) && strings.Contains(g.output(), "found the cluster")
	})
	return g
}

func freeAddress() string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	return listener.Addr().String()
}

// startEtcd returns the address of a real etcd.
func startEtcd(t *testing.T) string {
	clients, peers := freeAddress(), "http://"+freeAddress()
	start(t, "etcd", "--data-dir", filepath.Join(t.TempDir(), "etcd"), "--unsafe-no-fsync", "--log-level=error", "--bcrypt-cost=4",
		"--listen-client-urls=http://"+clients, "--advertise-client-urls=http://"+clients,
		"--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers, "--initial-cluster=default="+peers)
	eventually(t, "etcd serves", func() bool {
		_, err := fetch("http://" + clients + "/health")
		return err == nil
	})
	return clients
}

func connect(t *testing.T, endpoints ...string) *clientv3.Client {
	client := must(clientv3.New(clientv3.Config{Endpoints: endpoints, Logger: zap.NewNop(), MaxCallSendMsgSize: 8 << 20}))
	t.Cleanup(func() { client.Close() })
	return client
}

// metric returns the value of the first series of a gateway's metric.
func metric(url, name string) float64 {
	match := regexp.MustCompile(`(?m)^` + name + `(?:\{.*\})? (\S+)$`).FindSubmatch(must(fetch(url + "/metrics")))
	return must(strconv.ParseFloat(string(match[1]), 64))
}
