// Command interrupt stands between a program and an HTTP API. It kills the program after each write that succeeds,
// before the program has the answer, prints the write, and starts the program again.
//
//	interrupt LISTEN UPSTREAM PROGRAM [ARGUMENT...]
package main

import (
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"syscall"
)

func main() {
	if len(os.Args) < 4 {
		log.Fatal("usage: interrupt LISTEN UPSTREAM PROGRAM [ARGUMENT...]")
	}
	listener, err := net.Listen("tcp", os.Args[1])
	check(err)
	upstream, err := url.Parse(os.Args[2])
	check(err)

	var lock sync.Mutex
	var program *exec.Cmd
	proxy := httputil.NewSingleHostReverseProxy(upstream)
	// Each kill breaks the program's watches, which is no news.
	proxy.ErrorLog = log.New(io.Discard, "", 0)
	proxy.ModifyResponse = func(response *http.Response) error {
		if request := response.Request; request.Method != http.MethodGet && response.StatusCode < 300 {
			lock.Lock()
			defer lock.Unlock()
			fmt.Println(request.Method, request.URL.Path)
			return program.Process.Kill()
		}
		return nil
	}
	go func() { check(http.Serve(listener, proxy)) }()

	// The kernel sends Pdeathsig when the thread that started a child ends.
	runtime.LockOSThread()
	for {
		lock.Lock()
		program = exec.Command(os.Args[3], os.Args[4:]...)
		program.Stderr = os.Stderr
		program.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		check(program.Start())
		lock.Unlock()
		if err := program.Wait(); program.ProcessState.Exited() {
			log.Fatalf("the program ended by itself: %v", err)
		}
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
