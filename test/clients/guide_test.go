//go:build clients

package clients

import (
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/internal/testkit/guide"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

// TestGettingStarted follows the page without a cluster, with its code and with
// the cheapest. Then each must do what suggest and plan say of a lost site.
func TestGettingStarted(t *testing.T) {
	for name, c := range map[string]struct{ pick, planned string }{
		"as written": {"", "survived; writes go on\n"},
		"cheapest":   {" --pick 1", "survived; writes go on by temporary layouts\n"},
	} {
		t.Run(name, func(t *testing.T) {
			providers := pooltest.ThreeSite(t)
			reader := guide.Install(t)
			reader.Page = strings.Replace(reader.Page, "suggest --sites 3", "suggest --sites 3"+c.pick, 1)
			plan := reader.Describe(providers.Config.Backends)
			if _, backends, _ := strings.Cut(plan, "\nBackends"); strings.Count(backends, c.planned) != 3 {
				t.Fatalf("plan should say %q of each site:\n%s", c.planned, plan)
			}
			blocks := reader.Blocks("Without a cluster", 2)
			serve, look := blocks[0], blocks[1]
			_, status, _ := strings.Cut(look, "\n") // without check, which fails while a site is down
			reader.Profile = reader.Leave(serve, ". ")
			if output := reader.Run(look, "is Healthy"); strings.Contains(output, "would lose data") {
				t.Errorf("status warns of a site that plan calls safe:\n%s", output)
			}
			reader.Store()
			reader.ReadBack()

			// With the code of the page, the write may have left a member behind.
			const repair = "lrcpool repair -f ~/pool.yaml"
			reader.Run(repair, "")
			first, second := providers.Config.Backends[0].Name, providers.Config.Backends[1].Name
			providers.StopSite(first)
			reader.Run(status, "is Degraded")
			reader.ReadBack()
			output, err := reader.Try(`AWS_MAX_ATTEMPTS=1 aws --endpoint-url "$AWS_ENDPOINT_URL" s3 cp README.md s3://hello/`)
			if err != nil {
				t.Fatalf("a write with a site down gave %v:\n%s", err, output)
			}

			// The site comes back empty, and once repaired stands in for another.
			check(t, providers.Sites[first].RemoveBucket("archive-site-1"))
			providers.StartSite(first)
			reader.Run(repair+"\n"+status, "is Healthy")
			providers.StopSite(second)
			reader.ReadBack()
		})
	}
}

// TestRestoringAPrefixAndAddingASite follows those two pages, on the pool of the first.
func TestRestoringAPrefixAndAddingASite(t *testing.T) {
	const (
		s3       = `aws --endpoint-url "$AWS_ENDPOINT_URL" s3 `
		readBack = s3 + "cp s3://backups/shop/LICENSE - | diff -s - LICENSE"
	)
	providers := pooltest.ThreeSite(t)
	reader := guide.Install(t)
	reader.Describe(providers.Config.Backends)
	reader.Profile = reader.Leave(reader.Blocks("Without a cluster", 2)[0], ". ")
	reader.Run(s3+"mb s3://backups\n"+s3+"cp LICENSE s3://backups/shop/\n"+s3+"rm --recursive s3://backups/shop/", "delete: ")

	reader.Open("recover/deleted-objects.md")
	history := reader.Run(reader.Blocks("Find the time", 1)[0], "delete")
	lastGood := strings.Fields(history)[0]
	reader.Page = strings.ReplaceAll(reader.Page, "2030-12-31T02:59:00Z", lastGood)
	restore := reader.Blocks("Restore", 2)
	reader.Run(restore[0], `Would bring back "shop/LICENSE"`)
	reader.Run(restore[1], "Restored 1 key")
	reader.Run(readBack, "identical")

	// The fourth site is another bucket on the first one's server.
	reader.Open("operate/add-a-site.md")
	reader.DescribeSite(providers.Config.Backends[0])
	reader.Run(reader.Blocks("Preview it", 1)[0], "[20, 8, 12]")
	reader.Run(reader.Blocks("Apply it", 1)[0], "")
	status := strings.TrimSpace(reader.Blocks("Wait until it is done", 1)[0])
	reader.Run("until [[ $("+status+") == *'is Healthy'*'[20, 8, 12]'*'survive 11 more'* ]]; do sleep 1; done", "")
	reader.Run(readBack, "identical")
}
