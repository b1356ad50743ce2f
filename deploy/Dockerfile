# Build from the top of the source: docker build -f deploy/Dockerfile .
FROM golang:1.26-bookworm AS build
WORKDIR /src
COPY . .
RUN make build

FROM debian:12-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates ffmpeg && rm -rf /var/lib/apt/lists/* \
    && useradd --system --user-group jinglesip && install -d -m 700 -o jinglesip /var/lib/jinglesip
COPY --from=build /src/bin/jinglesip /usr/bin/jinglesip
USER jinglesip
ENV JINGLESIP_DATA_DIR=/var/lib/jinglesip
VOLUME /var/lib/jinglesip
ENTRYPOINT ["jinglesip"]
CMD ["serve"]
