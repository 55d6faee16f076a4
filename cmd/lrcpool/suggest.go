package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/lrcpool/lrcpool/internal/cli/plan"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
)

func newSuggestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "suggest [--sites S] [--members N] [--survive F]",
		Short: "Rank the codes that fit, and print a manifest for one",
		Long: `Suggest ranks the codes that fit, least storage first. Each code further down
stores more, but keeps its write quorum with a site down, repairs from fewer or
nearer members, or has fewer. The ranking is printed above a manifest.

The manifest is for an encrypted pool with the cheapest code that keeps its write
quorum with a site down, and so survives a site and one more member. A cheaper
one may write by temporary layouts then, but have no redundancy left. Where
there is none, it has the cheapest that keeps its quorum with a member away.`,
		Example: `  lrcpool suggest --sites 3 > pool.yaml
  lrcpool suggest --members 14 --survive 6 --sites 3 > pool.yaml
  lrcpool suggest --sites 3 --pick 1 --encrypt=false > cheapest.yaml`,
		Args: cobra.NoArgs,
	}
	output := addOutputFlag(cmd)
	var needs plan.Needs
	flags := cmd.Flags()
	flags.IntVar(&needs.Members, "members", 0, "buckets in the pool (default: one at each site, holding up to 5 members)")
	flags.IntVar(&needs.Survive, "survive", 1, "lost members that must always be survived")
	flags.IntVar(&needs.Sites, "sites", 1, "backends that share the members; with two or more, losing any one is survived too")
	flags.IntVar(&needs.MaxReads, "max-reads", 0, "most members that a repair may read (default no limit)")
	pick := flags.Int("pick", 0, "`rank` of the code to print a manifest for (default: the first that keeps its write quorum with a site down)")
	encrypt := flags.Bool("encrypt", true, "encrypt the pool; with --encrypt=false its providers can read it")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		codes, err := plan.Suggest(needs)
		if err != nil {
			return invalid(err)
		}
		if !flags.Changed("pick") {
			*pick = plan.DefaultRank(codes)
			if needs.Sites > 1 && !codes[*pick-1].WritesWithASiteDown() {
				newLogger(cmd).Warn("this pool only serves reads while a site is down; to take writes too it needs " + lackedForWrites(needs))
			}
		}
		if *pick < 1 || *pick > len(codes) {
			return invalid(fmt.Errorf("--pick %d is outside the ranks, which are 1 to %d", *pick, len(codes)))
		}
		config := codes[*pick-1].Config()
		if *encrypt {
			config.Encryption = new(pool.Encryption)
		}
		text, err := manifest.Render(config)
		if err != nil {
			return err
		}
		result := struct {
			Codes    []plan.Suggestion `json:"codes"`
			Picked   int               `json:"picked"`
			Manifest string            `json:"manifest"`
		}{codes, *pick, string(text)}
		return output.print(cmd, result, func(w io.Writer) error { return plan.WriteSuggestions(w, codes, *pick, *encrypt, result.Manifest) })
	}
	return cmd
}

// lackedForWrites says why no code takes writes with a site down.
func lackedForWrites(needs plan.Needs) string {
	if needs.Sites < 3 {
		return "at least three sites"
	}
	return "more members"
}
