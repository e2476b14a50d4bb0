/** Advice for a user who writes an nginx directive or parameter as a key. It names the gateway's keys by full path. */

const NONE = "the gateway has no such setting"
const SAME_TIME = "with the same time; a bare 60 in nginx is 60s"

export const nginxKeys: Readonly<Record<string, string>> = {
  "http events server":
    "the gateway has no such block: write listen, pools and routes at the top, and an upstream's servers under pools.NAME.targets",
  "upstream upstreams": "define each under pools, and name it in routes[].pool",
  servers: "list them under pools.NAME.targets, as URLs such as http://10.0.0.1:8080",
  "location locations": "list each under routes, with its prefix as routes[].path; there are no regular expressions",
  server_name: "use routes[].host; the name to ask a TLS target for is pools.NAME.tls.serverName",
  proxy_pass:
    "put the URL under pools.NAME.targets, and name that pool in routes[].pool; for a URL that has a path, if only a slash, add routes[].stripPrefix: true",
  rewrite: `${NONE}, but routes[].stripPrefix: true takes a route's path off, and a path in a URL of pools.NAME.targets is put on`,
  limit_except: "use routes[].methods; a request with another method goes to the next route that covers it",

  client_max_body_size:
    "use limits.maxBodyBytes or routes[].maxBodyBytes: 10m in nginx is 10MiB, and for its 0, which is no limit, leave the key out",
  "large_client_header_buffers client_header_buffer_size":
    "use limits.maxHeaderBytes, which is for all headers together: 4 8k in nginx is 32KiB",
  client_header_timeout: `use limits.headersTimeout, ${SAME_TIME}`,
  client_body_timeout: `use limits.uploadIdleTimeout, ${SAME_TIME}`,
  send_timeout: `use limits.downloadIdleTimeout, ${SAME_TIME}`,
  keepalive_timeout: `use limits.keepAliveTimeout for clients, ${SAME_TIME}`,
  "lingering_time lingering_timeout": "use limits.lingerTimeout, which is the whole time, as lingering_time is",
  worker_connections: "use limits.maxConnections, which counts clients' connections only",
  worker_processes: `${NONE}: it is one process, so run several gateways to use more cores`,
  worker_shutdown_timeout: `use drainTimeout, ${SAME_TIME}`,

  proxy_read_timeout:
    "use pools.NAME.timeout for the wait for a response's headers, within pools.NAME.deadline, which is 30s by default, and pools.NAME.idleTimeout for a pause in its body",
  "proxy_connect_timeout proxy_send_timeout": `${NONE}: pools.NAME.timeout covers connecting, sending and the wait for the response's headers together`,
  proxy_next_upstream: "use pools.NAME.retry; docs/gateway/pools.md says which requests and statuses are retried",
  proxy_next_upstream_tries: "use pools.NAME.retry.maxAttempts, with the same number",
  proxy_next_upstream_timeout: "use pools.NAME.deadline, which also ends an attempt that is running",
  max_fails: "use pools.NAME.balancer.ejection.failureThreshold, which counts failures in a row, for each target",
  fail_timeout: "use pools.NAME.balancer.ejection.duration, the time that a target is first left out for",
  max_conns: "use pools.NAME.bulkhead.maxConcurrent, which is for all of the pool's targets together",
  backup: "put that server in a pool of its own, and name it in pools.NAME.fallback.pool",
  down: "write pools.NAME.targets[].weight: 0",
  "least_conn least_time": "write pools.NAME.balancer.strategy: leastLoaded",
  "ip_hash hash sticky": `${NONE}: it does not keep a client on one target`,
  "keepalive keepalive_requests keepalive_time proxy_http_version": `${NONE}: it speaks HTTP/1.1, and keeps connections open`,
  uri: "use pools.NAME.healthCheck.path for a health check, and pools.NAME.targets[].url for a target",
  fails: "use pools.NAME.healthCheck.failureThreshold, with the same number",
  passes: "use pools.NAME.healthCheck.successThreshold, with the same number",

  "limit_req limit_req_zone":
    "use routes[].rateLimiter: rate=10r/s burst=20 nodelay, by address, is { key: address, refillRate: 10, capacity: 21 }",
  rate: "use a rate limiter's refillRate, as in routes[].rateLimiter.refillRate, which is a number for each second: 10r/s is 10, and 30r/m is 0.5",
  burst: "use a rate limiter's capacity, as in routes[].rateLimiter.capacity: burst=20 in nginx is 21",
  nodelay: "remove it: a request waits for its turn only if routes[].rateLimiter.maxWait is given",
  zone: `${NONE}: each route has its own counts, and redis shares them among gateways`,
  "limit_conn limit_conn_zone": `${NONE} for each client: limits.maxConnections bounds all connections, and pools.NAME.bulkhead.maxConcurrent a pool's requests`,

  "proxy_cache proxy_cache_path": "use pools.NAME.cache, which is in memory; max_size is pools.NAME.cache.maxBytes",
  proxy_cache_valid: "use pools.NAME.cache.ttl, which is one time, for responses that give no lifetime of their own",
  proxy_cache_lock: "remove it: pools.NAME.cache always does that, and pools.NAME.coalesce does it with no cache",
  "proxy_cache_use_stale proxy_cache_background_update":
    "use pools.NAME.cache.staleIfError and pools.NAME.cache.staleWhileRevalidate, which are times",

  "ssl ssl_certificate": "give the certificate's path as tls.cert, and its key's as tls.key",
  ssl_certificate_key: "use tls.key, with the same path",
  "ssl_protocols ssl_ciphers": `${NONE}: it serves TLS 1.2 and 1.3, with Node's ciphers`,
  "ssl_verify_client ssl_client_certificate": `${NONE}: it asks clients for no certificate`,
  proxy_ssl_trusted_certificate: "use pools.NAME.tls.ca, with the same path",
  proxy_ssl_certificate: "use pools.NAME.tls.cert, with the same path",
  proxy_ssl_certificate_key: "use pools.NAME.tls.key, with the same path",
  "proxy_ssl_name proxy_ssl_server_name":
    "use pools.NAME.tls.serverName; by default the host in a target's URL is sent",
  proxy_ssl_verify: `${NONE}: certificates are always checked, so give a self-signed one as pools.NAME.tls.ca`,
  http2: `${NONE}: it serves HTTP/1.1`,

  set_real_ip_from: "list the addresses and ranges under trustedProxies",
  "real_ip_header real_ip_recursive": `${NONE}: it reads X-Forwarded-For from the right, past those in trustedProxies`,
  proxy_set_header: `${NONE}: it sets X-Forwarded-For, -Host and -Proto and passes WebSockets on by itself, and for Host $host, write pools.NAME.host: preserve`,
  "add_header proxy_hide_header proxy_redirect expires": `${NONE}: a response keeps the upstream's headers`,
  "proxy_buffering proxy_request_buffering proxy_buffers proxy_buffer_size client_body_buffer_size": `${NONE}: bodies always stream`,
  "error_page proxy_intercept_errors":
    "use pools.NAME.fallback, with pools.NAME.fallback.statuses for the upstream's own errors",
  log_format: `${NONE}: accessLog is always JSON`,
  error_log: `${NONE}: its own messages go to the console`,
  "gzip gzip_types": `${NONE}: it passes bodies on as the upstream encoded them`,
  "root alias try_files return": `${NONE}: it serves no files or redirects of its own`,
  "allow deny auth_basic auth_request": `${NONE}: it does not decide who may call a route`,
  include: `${NONE}: it reads one file, in which YAML's anchors and \${NAME} work`,
  "sendfile tcp_nodelay tcp_nopush server_tokens resolver pid user daemon": `${NONE}; remove it`
}
