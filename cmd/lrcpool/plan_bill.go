package main

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/lrcpool/lrcpool/internal/cli/plan"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// billFlags are plan's flags for the cost.
type billFlags struct {
	bill plan.Bill
	// priceLists are the values of --prices.
	priceLists []string
	names      []string
}

func (b *billFlags) add(cmd *cobra.Command, value *float64, name, preset string, parse func(string) (float64, error), usage string) {
	if preset != "" {
		*value = fn.Must(parse(preset))
	}
	cmd.Flags().Var(&quantity{value, preset, parse}, name, usage)
	b.names = append(b.names, name)
}

func addBillFlags(cmd *cobra.Command) *billFlags {
	b := &billFlags{}
	b.add(cmd, &b.bill.Workload.Stored, "stored", "", parseStored, "print the bill for this `size` of data, such as 1PB")
	b.add(cmd, &b.bill.Workload.Objects, "objects", "", parseObjects, "the `number` of objects that it is in, such as 100M")
	b.add(cmd, &b.bill.Workload.Writes, "monthly-writes", "1%", parsePercent, "`percentage` of the objects that are replaced in a month")
	b.add(cmd, &b.bill.Workload.Reads, "monthly-reads", "10%", parsePercent, "`percentage` of the objects that are read in a month")
	b.add(cmd, &b.bill.Workload.PutsAtOnce, "puts-at-once", "1", parseObjects, "`number` of writes that reach a gateway together, of which small ones share a pack")
	b.addPriceFlags(cmd)
	cmd.Flags().StringVar(&b.bill.GatewaySite, "gateway-at", "", "`site` of the gateway, or outside (default: the largest that can have machines)")
	cmd.Flags().StringVar(&b.bill.JobsSite, "jobs-at", "",
		"`site` of the Jobs, outside, or each for their groups' sites (default: the gateway's if any site is a provider's, or else each)")
	b.names = append(b.names, "gateway-at", "jobs-at")
	return b
}

func (b *billFlags) addPriceFlags(cmd *cobra.Command) {
	b.add(cmd, &b.bill.Prices.Storage, "price-storage", "21", parsePrice, "`dollars` for a TB-month")
	b.add(cmd, &b.bill.Prices.Put, "price-put", "5", parsePrice, "`dollars` for a million PUTs or LISTs")
	b.add(cmd, &b.bill.Prices.Get, "price-get", "0.40", parsePrice, "`dollars` for a million GETs")
	b.add(cmd, &b.bill.Prices.Traffic, "price-traffic", "20", parsePrice, "`dollars` for a TB that leaves a site")
	cmd.Flags().StringArrayVar(&b.priceLists, "prices", nil,
		"`[SITE:]LIST` for one site or all: a provider ("+providerNames()+"), terms such as storage=7, or both with commas between; may be repeated")
	b.names = append(b.names, "prices")
}

func (b *billFlags) addTo(cmd *cobra.Command, report *plan.Report, poolName string, backends []pool.Backend) error {
	bill := b.bill
	bill.Pool, bill.Sites, bill.Prices.List = poolName, report.Sites(), bill.Prices.Put
	if err := b.price(cmd, bill.Sites, backends); err != nil {
		return err
	}
	if err := cmp.Or(checkMachines("gateway-at", bill.GatewaySite, bill.Sites), checkMachines("jobs-at", bill.JobsSite, bill.Sites, plan.Each)); err != nil {
		return err
	}
	report.AddBill(&bill)
	return nil
}

func checkMachines(flag, name string, sites []plan.Site, choices ...string) error {
	reason := "that is no site"
	for _, site := range sites {
		if !site.Provider.NoMachines {
			choices = append(choices, site.Name)
		} else if site.Name == name {
			reason = site.Provider.Name + " rents no machines beside its buckets"
		}
	}
	if name == "" || slices.Contains(choices, name) {
		return nil
	}
	return fmt.Errorf("--%s %q: %s; use one of %s", flag, name, reason, strings.Join(choices, ", "))
}

// wanted reports whether the flags ask for a bill.
func (b *billFlags) wanted(cmd *cobra.Command) (bool, error) {
	given := fn.Filter(b.names, cmd.Flags().Changed)
	if len(given) == 0 {
		return false, nil
	}
	typed := func(name string) string { return fmt.Sprintf("--%s %s", name, cmd.Flag(name).Value) }
	for _, name := range []string{"stored", "objects"} {
		if !cmd.Flags().Changed(name) {
			return false, fmt.Errorf("%s needs --%s: a bill takes both, as in --stored 1PB --objects 100M", typed(given[0]), name)
		}
	}
	switch size := b.bill.Workload.Stored / b.bill.Workload.Objects; {
	case size < 1:
		return false, fmt.Errorf("%s in %s is under a byte for each; give fewer objects, or the size with its unit, such as 1PB", typed("stored"), typed("objects"))
	case size > format.MaxObjectSize:
		return false, fmt.Errorf("%s in %s is over the %s that an object can hold; give more objects", typed("stored"), typed("objects"), humanize.IBytes(format.MaxObjectSize))
	}
	return true, nil
}

// quantity is a flag for a number with a unit. It keeps what was typed, for errors.
type quantity struct {
	value *float64
	text  string
	parse func(string) (float64, error)
}

func (q *quantity) String() string { return q.text }
func (*quantity) Type() string     { return "number" }

func (q *quantity) Set(text string) (err error) {
	q.text = text
	*q.value, err = q.parse(text)
	return err
}

func parseStored(text string) (float64, error) {
	size, err := parseByteCount(text)
	if err != nil || size == 0 {
		return 0, errors.New("use a size from 1B to 18EB, such as 500GB, 1.5PB or 20TiB")
	}
	return size, nil
}

func parseByteCount(text string) (float64, error) {
	size, err := humanize.ParseBytes(text)
	// The parser drops commas, and would take 1,5PB for 15PB.
	if err != nil || strings.Contains(text, ",") {
		return 0, errors.New("use a size, such as 0, 64kB or 1TB")
	}
	return float64(size), nil
}

func parseObjects(text string) (float64, error) {
	count, err := parseCount(text)
	if err != nil || count < 1 {
		return 0, errors.New("use a whole number from 1 to 1000T, such as 5000, 250k, 100M or 2G")
	}
	return count, nil
}

func parseCount(text string) (float64, error) {
	count, ok := parseAmount(strings.NewReplacer("k", "e3", "K", "e3", "M", "e6", "G", "e9", "T", "e12").Replace(text))
	if !ok || count != math.Trunc(count) {
		return 0, errors.New("use a whole number, such as 0, 90 or 10M")
	}
	return count, nil
}

func parsePercent(text string) (float64, error) {
	// A bare 0.1 could mean a share or a percentage.
	number, marked := strings.CutSuffix(text, "%")
	percent, ok := parseAmount(number)
	if !ok || !marked && percent != 0 {
		return 0, errors.New("use a percentage, such as 0%, 2.5% or 300%")
	}
	return percent / 100, nil
}

func parsePrice(text string) (float64, error) {
	price, ok := parseAmount(text)
	if !ok {
		return 0, errors.New("use a number of dollars, such as 21 or 0.40, or 0 if it is free")
	}
	return price, nil
}

// parseAmount refuses what is negative, not a number, or so large that a bill could overflow.
func parseAmount(text string) (float64, bool) {
	amount, err := strconv.ParseFloat(text, 64)
	return amount, err == nil && !math.Signbit(amount) && amount <= 1e15
}
