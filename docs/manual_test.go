package docs

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"
)

var (
	checkout = os.DirFS("..")

	codeBlock = regexp.MustCompile("(?s)```.*?```")
	heading   = regexp.MustCompile(`(?m)^#+ (.+)$`)
	link      = regexp.MustCompile(`\]\(([^):\s]+)\)`) // One with a colon leads elsewhere.
	// GitHub leaves these out of a heading's anchor.
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
)

// pages returns the text of the README, the changelog and the manual, by path in the checkout.
func pages(t *testing.T) map[string]string {
	t.Helper()
	texts := map[string]string{}
	for _, root := range []string{"README.md", "CHANGELOG.md", "docs"} {
		err := fs.WalkDir(checkout, root, func(name string, _ fs.DirEntry, err error) error {
			if err != nil || path.Ext(name) != ".md" {
				return err
			}
			text, err := fs.ReadFile(checkout, name)
			texts[name] = string(text)
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	return texts
}

func TestTheManualIsShortEnoughToRead(t *testing.T) {
	const limit = 20_000
	words := 0
	for name, text := range pages(t) {
		generated := strings.HasPrefix(text, "<!-- Generated")
		if strings.HasPrefix(name, "docs/") && !strings.HasPrefix(name, "docs/internals/") && !generated {
			words += len(strings.Fields(text))
		}
	}
	if words >= limit {
		t.Errorf("the manual has %d words without its internals and generated pages, and must have under %d", words, limit)
	}
}

func TestEveryLinkResolvesAndEveryPageIsLinked(t *testing.T) {
	texts := pages(t)
	places := map[string]bool{}
	for name, text := range texts {
		texts[name] = codeBlock.ReplaceAllString(text, "")
		for _, match := range heading.FindAllStringSubmatch(texts[name], -1) {
			anchor := punctuation.ReplaceAllString(strings.ToLower(match[1]), "")
			places[name+"#"+strings.ReplaceAll(anchor, " ", "-")] = true
		}
	}
	linked := map[string]bool{"README.md": true}
	for name, text := range texts {
		for _, match := range link.FindAllStringSubmatch(text, -1) {
			file, anchor, hasAnchor := strings.Cut(match[1], "#")
			target := name
			if file != "" {
				target = path.Join(path.Dir(name), file)
				linked[target] = true
			}
			if _, err := fs.Stat(checkout, target); err != nil || hasAnchor && !places[target+"#"+anchor] {
				t.Errorf("%s links to %s, which does not exist", name, match[1])
			}
		}
	}
	for name := range texts {
		if !linked[name] {
			t.Errorf("no page links to %s", name)
		}
	}
}
