# A shop: soft purges, a key by currency, a rewritten Host, ESI, an error page of its own, and
# subroutines that all return, so that the built-in ones never run.

import purge;
import std;

sub vcl_recv {
    if (req.restarts > 0) {
        set req.hash_always_miss = true;
    }
    set req.http.Host = "shop." + req.http.Host;
    if (req.method == "PURGE") {
        return (hash);
    }
    if ((req.method != "GET" && req.method != "HEAD") || req.http.Authorization ||
        req.http.Cookie ~ "logged_in=") {
        return (pass);
    }
    return (hash);
}

sub vcl_hash {
    hash_data(req.url);
    hash_data(req.http.Host);
    if (req.http.Cookie ~ "currency=") {
        hash_data(regsub(req.http.Cookie, ".*currency=(\w+).*", "\1"));
    }
    return (lookup);
}

sub soft_purge {
    if (req.method == "PURGE") {
        purge.soft(0s);
        return (synth(200));
    }
}

sub vcl_hit {
    call soft_purge;
    return (deliver);
}

sub vcl_miss {
    call soft_purge;
    return (fetch);
}

sub vcl_backend_response {
    if (beresp.status == 502 && bereq.retries < 2) {
        return (retry);
    }
    if (beresp.status >= 500 && bereq.is_bgfetch) {
        return (abandon);
    }
    if (beresp.http.Surrogate-Control ~ "ESI/1.0") {
        set beresp.do_esi = true;
    }
    if (beresp.http.Content-Type ~ "^text/") {
        set beresp.do_gzip = true;
    }
    if (beresp.http.X-Lifetime) {
        unset beresp.http.Set-Cookie;
        set beresp.ttl = std.duration(beresp.http.X-Lifetime, 0s);
    }
    if (beresp.http.Cache-Control !~ "stale-while-revalidate") {
        set beresp.grace = 1d;
    }
    if (beresp.ttl <= 0s || beresp.http.Set-Cookie ||
        beresp.http.Cache-Control ~ "private|no-store|no-cache") {
        set beresp.uncacheable = true;
        set beresp.ttl = 2m;
    }
    # The operator's one edit goes here.
    return (deliver);
}

sub vcl_backend_error {
    set beresp.body = "Back soon";
    return (deliver);
}

sub vcl_deliver {
    set resp.http.X-Served = "miss";
    if (obj.hits > 0 && obj.ttl > 0s) {
        set resp.http.X-Served = "hit";
    } else if (obj.hits > 0) {
        set resp.http.X-Served = "grace";
    }
    return (deliver);
}
