//go:build clients

package clients

import (
	"bufio"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"
)

// A browser is one tab of headless Chromium, driven through its DevTools protocol.
type browser struct {
	t        *testing.T
	commands *os.File
	answers  *bufio.Reader
	session  string
	lastID   int
	// requested has every URL that the tab asked for, and complaints what it logged.
	requested, complaints []string
}

func newBrowser(t *testing.T) *browser {
	t.Helper()
	theirCommands, commands, err := os.Pipe()
	check(t, err)
	answers, theirAnswers, err := os.Pipe()
	check(t, err)
	check(t, answers.SetReadDeadline(time.Now().Add(10*time.Minute)))
	home := t.TempDir()
	// The sandbox refuses root. With no name resolved, the browser's own services reach nobody.
	command := exec.Command("/usr/bin/chromium", "--headless", "--no-sandbox", "--disable-gpu", "--hide-scrollbars", "--remote-debugging-pipe", "--user-data-dir="+home,
		"--no-proxy-server", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
	command.Env, command.ExtraFiles = []string{"PATH=/usr/bin:/bin", "HOME=" + home}, []*os.File{theirCommands, theirAnswers}
	// Wait then lasts until all its processes have closed their output, and so have left home.
	command.Stderr, command.WaitDelay = new(strings.Builder), time.Minute
	check(t, command.Start())
	check(t, errors.Join(theirCommands.Close(), theirAnswers.Close()))
	// It ends when its commands do.
	t.Cleanup(func() { check(t, errors.Join(commands.Close(), command.Wait(), answers.Close())) })

	b := &browser{t: t, commands: commands, answers: bufio.NewReader(answers)}
	tab := b.must("Target.createTarget", object{"url": "about:blank"})
	b.session = b.must("Target.attachToTarget", object{"targetId": tab.TargetID, "flatten": true}).SessionID
	b.must("Network.enable", nil)
	b.must("Log.enable", nil)
	return b
}

type object = map[string]any

// A result has the fields of all the results that are used.
type result struct {
	TargetID, SessionID string
	Data                []byte
	Result              struct{ Value string }
}

func (b *browser) call(method string, params object) (result, error) {
	b.t.Helper()
	b.lastID++
	command := object{"id": b.lastID, "method": method, "params": params}
	if params == nil {
		delete(command, "params")
	}
	if b.session != "" {
		command["sessionId"] = b.session
	}
	text, err := json.Marshal(command)
	check(b.t, err)
	_, err = b.commands.Write(append(text, 0))
	check(b.t, err)
	for {
		text, err := b.answers.ReadBytes(0)
		check(b.t, err)
		var answer struct {
			ID     int
			Method string
			Result result
			Error  *struct{ Message string }
			Params struct {
				Request struct{ URL string }
				Entry   struct{ Text string }
			}
		}
		check(b.t, json.Unmarshal(text[:len(text)-1], &answer))
		switch {
		case answer.Method == "Network.requestWillBeSent":
			b.requested = append(b.requested, answer.Params.Request.URL)
		case answer.Method == "Log.entryAdded":
			b.complaints = append(b.complaints, answer.Params.Entry.Text)
		case answer.ID == b.lastID && answer.Error != nil:
			return result{}, errors.New(method + ": " + answer.Error.Message)
		case answer.ID == b.lastID:
			return answer.Result, nil
		}
	}
}

func (b *browser) must(method string, params object) result {
	b.t.Helper()
	r, err := b.call(method, params)
	check(b.t, err)
	return r
}

// retry is for the calls that fail while a page reloads.
func (b *browser) retry(method string, params object, done func(result) bool) result {
	b.t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(100 * time.Millisecond) {
		r, err := b.call(method, params)
		if err == nil && done(r) {
			return r
		}
		if time.Now().After(deadline) {
			b.t.Fatalf("%s %v: %v\n%s", method, params, err, r.Result.Value)
		}
	}
}

// await waits until an expression's value, on a whole page, has all the texts.
func (b *browser) await(expression string, texts ...string) string {
	b.t.Helper()
	params := object{"expression": `document.readyState == "complete" ? String(` + expression + `) : ""`}
	return b.retry("Runtime.evaluate", params, func(r result) bool {
		lacks := func(text string) bool { return !strings.Contains(r.Result.Value, text) }
		return r.Result.Value != "" && !slices.ContainsFunc(texts, lacks)
	}).Result.Value
}
