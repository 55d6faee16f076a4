package page

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// A problem is something that is wrong, and what to do about it.
type problem struct {
	Look       look
	What, ToDo string
}

const (
	selfRepair = `The operator and "serve --maintain" repair that by themselves.`
	seeLog     = "The gateway's log says why."
)

// advice is for members in a state. The manual's table of member states has more.
var advice = map[admin.State]string{
	admin.StateBehind:             "Some writes were missed, or damage was found. " + selfRepair,
	admin.StateRebuilding:         "A refill has begun. Keep a repair running until it ends.",
	admin.StateWiped:              "The bucket was emptied, or is new. " + selfRepair,
	admin.StateBucketMissing:      "The bucket was removed, or is new. " + selfRepair,
	admin.StateUnreachable:        "The server does not answer, or fails. Bring it back, or add spares elsewhere.",
	admin.StateCredentialsRefused: "The keys are wrong or lack rights. Correct the backend's Secret or role.",
	admin.StateForeign:            "The bucket holds another pool or position, and is left alone. Check its name and the endpoint.",
	admin.StateReadOnly:           "Writes are refused. Make room, or give the keys the right to write.",
	admin.StateUnreadable:         "Reads are refused. Check the keys' rights, download caps and archive rules.",
	admin.StateLagging:            "Listings lag behind writes. Remove any cache or replica behind the endpoint.",
}

// problems is given the states that the members are in, and the messages that "lrcpool status" has for the same facts.
func problems(f facts, states []admin.State, messages []string) (list []problem) {
	for _, state := range states {
		if state != admin.StateHealthy {
			list = append(list, problem{lookOf(state), fmt.Sprintf("%s: %s", state, nameMembers(f.health.Members, state)), advice[state]})
		}
	}
	for _, message := range messages {
		list = append(list, problem{ToDo: message})
	}
	if f.stalled {
		list = append(list, problem{fair, "The last edit of the manifest is not in force", seeLog})
	}
	if f.halted {
		list = append(list, problem{fair, "Collections have halted, so nothing is being deleted", `"lrcpool status" says why.`})
	}
	for _, task := range f.failed {
		list = append(list, problem{fair, "A job has failed: " + task.String(), seeLog})
	}
	if f.warnings > 0 {
		list = append(list, problem{fair, english.Plural(f.warnings, "warning", ""), "Warnings can name objects, so read them in the gateway's log."})
	}
	return list
}

// nameMembers names those in a state, and a whole backend at once.
func nameMembers(members []admin.MemberHealth, state admin.State) string {
	var names []string
	for _, backend := range distinct(members, backendOf) {
		all := fn.Filter(members, func(m admin.MemberHealth) bool { return m.Backend == backend })
		found := inState(all, state)
		if len(found) == len(all) && len(all) > 1 {
			names = append(names, fmt.Sprintf("all %d members at %s", len(all), backend))
		} else {
			names = append(names, fn.Map(found, func(m admin.MemberHealth) string { return m.String() })...)
		}
	}
	return strings.Join(names, ", ")
}
