# A publisher's site: an ACL named purge, bans by URL, ESI, cookies dropped for readers who are not
# logged in, retries, and a day of grace. Its subroutines fall through to the built-in ones.

import std;

acl purge {
    "127.0.0.1";
}

sub vcl_recv {
    if (req.method == "PURGE" || req.method == "BAN") {
        if (client.ip !~ purge) {
            return (synth(405));
        }
        if (req.method == "PURGE") {
            return (purge);
        }
        std.ban("obj.http.X-Url == " + req.url);
        return (synth(200));
    }
    set req.url = std.querysort(req.url);
    if (req.http.Cookie !~ "logged_in=") {
        unset req.http.Cookie;
    }
}

sub vcl_backend_response {
    if (beresp.status == 502 && bereq.retries < 2) {
        return (retry);
    }
    if (beresp.status >= 500 && bereq.is_bgfetch) {
        return (abandon);
    }
    set beresp.http.X-Url = bereq.url;
    if (beresp.http.Surrogate-Control ~ "ESI/1.0") {
        unset beresp.http.Surrogate-Control;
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
    set beresp.keep = 1h;
}

sub vcl_deliver {
    unset resp.http.X-Url;
    set resp.http.X-Served = "miss";
    if (obj.hits > 0 && obj.ttl > 0s) {
        set resp.http.X-Served = "hit";
    } else if (obj.hits > 0) {
        set resp.http.X-Served = "grace";
    }
}
