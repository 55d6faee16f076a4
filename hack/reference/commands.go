package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

var listedCommand = regexp.MustCompile(`(?m)^  ([a-z-]+) +(.+)$`)

// commandsPage asks the program itself, since its commands are in a package that cannot be imported.
func commandsPage() (string, error) {
	dir, err := os.MkdirTemp("", "lrcpool-reference")
	if err != nil {
		return "", err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	program := filepath.Join(dir, "lrcpool")
	if _, err := output("go", "build", "-buildvcs=false", "-ldflags=-s", "-o", program, "../cmd/lrcpool"); err != nil {
		return "", err
	}
	help, err := output(program, "--help")
	if err != nil {
		return "", err
	}
	about, rest, _ := strings.Cut(help, "\nUsage:\n")
	_, rest, _ = strings.Cut(rest, "\nAvailable Commands:\n")
	list, flags, _ := strings.Cut(rest, "\n\n")
	flags, _, _ = strings.Cut(flags, "\n\n")

	var index, sections strings.Builder
	for _, match := range listedCommand.FindAllStringSubmatch(list, -1) {
		name, summary := match[1], match[2]
		if name == "help" || name == "completion" {
			continue
		}
		help, err := output(program, name, "--help")
		if err != nil {
			return "", err
		}
		help, _, _ = strings.Cut(help, "\nGlobal Flags:\n")
		fmt.Fprintf(&index, "| [`%s`](#%[1]s) | %s |\n", name, summary)
		fmt.Fprintf(&sections, "\n## %s\n\n```text\n%s```\n", name, help)
	}
	return fmt.Sprintf("# Commands\n\nThis page has what `lrcpool COMMAND --help` prints.\n\n| Command | Use it to |\n|---|---|\n%s\n"+
		"## All commands\n\n```text\n%s\n%s\n```\n%s", &index, about, flags, &sections), nil
}

func output(program string, args ...string) (string, error) {
	cmd := exec.CommandContext(context.Background(), program, args...)
	cmd.Stderr = os.Stderr
	text, err := cmd.Output()
	return string(text), err
}
