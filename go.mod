module github.com/lrcpool/lrcpool

go 1.26.0
