package rig

import (
	"bufio"
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"testing"
	"time"
)

var screenshots = flag.String("screenshots", "", "save the pages that tests look at in this `directory`")

// A Browser is one tab of a headless Chromium, on a node. It is driven by the
// DevTools protocol over a pair of pipes, of which five calls are needed.
type Browser struct {
	requests, replies *os.File
	reader            *bufio.Reader
	session           string
	calls             int
}

// params has those of every call.
type params struct {
	URL        string `json:"url,omitempty"`
	Target     string `json:"targetId,omitempty"`
	Flatten    bool   `json:"flatten,omitempty"`
	Expression string `json:"expression,omitempty"`
}

// result has those of every call.
type result struct {
	Target     string `json:"targetId"`
	Session    string `json:"sessionId"`
	Data       []byte
	Evaluation struct{ Value string } `json:"result"`
}

// Browser starts one. A node has no way to the internet.
func (n Node) Browser(t testing.TB) *Browser {
	t.Helper()
	theirIn, requests, err := os.Pipe()
	Check(t, err)
	replies, theirOut, err := os.Pipe()
	Check(t, err)
	cmd := n.Command(t.Context(), "chromium", "--headless", "--remote-debugging-pipe", "--user-data-dir="+Scratch(t), "--window-size=1400,900",
		"--no-sandbox", // labs are root's, and Chromium has none for root
		"--disable-gpu", "--no-first-run", "--disable-background-networking", "--disable-component-update", "--disable-sync")
	cmd.ExtraFiles = []*os.File{theirIn, theirOut}
	Check(t, n.Start(cmd))
	theirIn.Close()
	theirOut.Close()
	t.Cleanup(func() { requests.Close(); replies.Close(); _ = cmd.Wait() })

	b := &Browser{requests: requests, replies: replies, reader: bufio.NewReader(replies)}
	tab := b.call(t, "Target.createTarget", params{URL: "about:blank"}).Target
	b.session = b.call(t, "Target.attachToTarget", params{Target: tab, Flatten: true}).Session
	return b
}

// call returns nothing if the browser refuses, as it may between two pages.
func (b *Browser) call(t testing.TB, method string, p params) result {
	t.Helper()
	b.calls++
	request, err := json.Marshal(struct {
		ID      int    `json:"id"`
		Session string `json:"sessionId,omitempty"`
		Method  string `json:"method"`
		Params  params `json:"params"`
	}{b.calls, b.session, method, p})
	Check(t, err)
	_, err = b.requests.Write(append(request, 0))
	Check(t, err)
	Check(t, b.replies.SetReadDeadline(time.Now().Add(4*Patience())))
	for {
		message, err := b.reader.ReadBytes(0)
		Check(t, err)
		var reply struct {
			ID     int
			Result result
		}
		if Check(t, json.Unmarshal(message[:len(message)-1], &reply)); reply.ID == b.calls {
			return reply.Result
		}
	}
}

// Open goes to an address.
func (b *Browser) Open(t testing.TB, url string) {
	t.Helper()
	b.call(t, "Page.navigate", params{URL: url})
}

// Eval returns the value of a JavaScript expression, as text; nothing if it throws.
func (b *Browser) Eval(t testing.TB, expression string) string {
	t.Helper()
	return b.call(t, "Runtime.evaluate", params{Expression: "String(" + expression + ")"}).Evaluation.Value
}

// Await waits until an expression has a value.
func (b *Browser) Await(t testing.TB, expression, want string) {
	t.Helper()
	var last string
	defer func() {
		if last != want {
			t.Logf("it is %q, on a page that says:\n%s", last, b.Eval(t, "document.body.innerText"))
		}
	}()
	Eventually(t, expression+" is "+want, func() bool {
		last = b.Eval(t, expression)
		return last == want
	})
}

// Screenshot saves the page as NAME.png, if -screenshots is given.
func (b *Browser) Screenshot(t testing.TB, name string) {
	t.Helper()
	if *screenshots != "" {
		Check(t, os.WriteFile(filepath.Join(*screenshots, name+".png"), b.call(t, "Page.captureScreenshot", params{}).Data, 0o644))
	}
}
