# The stage named "build" yields /out/lrcpool and /out/ca-certificates.crt. To build with no
# registry, replace it with a folder that holds them, as hack/image does:
#   docker build --build-context build=FOLDER .
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS
ARG TARGETARCH
ARG VERSION=dev
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
      go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /out/lrcpool ./cmd/lrcpool \
    && cp /etc/ssl/certs/ca-certificates.crt /out/

FROM scratch
COPY --from=build /out/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /out/lrcpool /lrcpool
USER 65532:65532
ENTRYPOINT ["/lrcpool"]
