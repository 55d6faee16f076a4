# List prices of each provider's standard class. A date is the one that the page bears.
# docs/internals/bill.md names every page that was read, and a test holds its table to this one.
- name: aws
  domain: amazonaws.com
  page: https://devnotes.tech/understanding-aws-s3-pricing-a-complete-cost-breakdown-with-examples
  caveat: That is a third party's page, and AWS's own confirmed no price. These are the first tiers in US East, with egress to the internet.
  terms: storage=23,put=5,list=5,get=0.40,egress=90
- name: b2
  domain: backblazeb2.com
  noMachines: true
  page: https://www.backblaze.com/b2/b2-transactions-price.html
  caveat: That copy is old. A third party reports storage=6.95,list=0,get=0,free-egress-share=300%.
  terms: storage=5,list=4,get=0.40,egress=10,free-storage=10GB,free-puts=75k,free-gets=75k,free-egress=30GB
- name: hetzner
  domain: your-objectstorage.com
  page: https://docs.hetzner.com/storage/object-storage/overview
  date: "2024-10-31"
  caveat: Euros are counted as dollars. The price of egress, the free requests and the minimum size are from a third party, who also reports storage=8.70,fee=6.49.
  terms: storage=4.824,egress=1,fee=5,min-size=64kB,free-storage=1TB,free-egress=1TB
- name: r2
  domain: r2.cloudflarestorage.com
  noMachines: true
  page: https://developers.cloudflare.com/r2/pricing/
  terms: storage=15,put=4.50,list=4.50,get=0.36,free-storage=10GB,free-puts=1M,free-gets=10M
- name: wasabi
  domain: wasabisys.com
  noMachines: true
  page: https://docs.wasabi.com/docs/how-do-i-interpret-the-charges-on-my-pay-go-pricing-model-invoice
  date: "2024-06-04"
  caveat: Egress is free only while a month's is at most what is stored. A third party reports storage=7.99,fee=7.99.
  terms: storage=6.99,fee=6.99,min-size=4KiB,min-days=90,free-storage=1TB
