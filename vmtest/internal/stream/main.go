// Stream moves random bytes over TCP between two QEMU guests. Each end prints
// how many bytes it handled, and their checksum.
//
//	stream receive PORT
//	stream send ADDRESS:PORT BYTES
package main

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"log"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"syscall"
	"time"
)

func main() {
	var err error
	switch args := os.Args[1:]; {
	case len(args) == 2 && args[0] == "receive":
		err = receive(args[1])
	case len(args) == 3 && args[0] == "send":
		err = send(args[1], args[2])
	default:
		err = errors.New("usage: stream receive PORT | stream send ADDRESS:PORT BYTES")
	}
	if err != nil {
		log.Fatal(err)
	}
}

func receive(port string) error {
	listener, err := net.Listen("tcp", ":"+port)
	if err != nil {
		return err
	}
	defer listener.Close()
	conn, err := listener.Accept()
	if err != nil {
		return err
	}
	defer conn.Close()
	return copyAndReport(io.Discard, conn)
}

func send(to, bytes string) error {
	size, err := strconv.ParseInt(bytes, 10, 64)
	if err != nil {
		return err
	}
	conn, err := net.Dial("tcp", to)
	// The receiver may still be starting.
	for try := 0; errors.Is(err, syscall.ECONNREFUSED) && try < 600; try++ {
		time.Sleep(100 * time.Millisecond)
		conn, err = net.Dial("tcp", to)
	}
	if err != nil {
		return err
	}
	return errors.Join(copyAndReport(conn, io.LimitReader(newNoise(), size)), conn.Close())
}

func copyAndReport(w io.Writer, r io.Reader) error {
	sum := crc32.NewIEEE()
	n, err := io.Copy(io.MultiWriter(w, sum), r)
	fmt.Printf("%d bytes, CRC %08x\n", n, sum.Sum32())
	return err
}

// noise repeats one random block, as an emulated processor makes random bytes
// slowly. The block's length is prime, so no two segments are alike.
type noise struct {
	block []byte
	at    int
}

func newNoise() *noise {
	block := make([]byte, 1_000_003)
	for i := range block {
		block[i] = byte(rand.Uint32())
	}
	return &noise{block: block}
}

func (n *noise) Read(p []byte) (int, error) {
	size := copy(p, n.block[n.at:])
	n.at = (n.at + size) % len(n.block)
	return size, nil
}
