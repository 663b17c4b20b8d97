@ORIGIN@
import blob;
import purge as cacheplan_purge;
import std;
@KEY@
# An object is keyed by its URL and a scope:
#
#   host:NAME   a planned copy, for requests with that Host
#   any         a planned copy of a content named by its path alone, for any Host
#   ledger      a page of the list of planned copies, which `cacheplan apply` keeps here
#
# A client's request or purge tries host:NAME, then any, and in a hybrid then ordinary:NAME.
#
# Your own subroutines may follow this file. If your vcl_backend_response sets a lifetime or grace,
# put `call cacheplan_consider;` before each `return (deliver)`, or planned copies get them too.
#
# A control request restarts through these steps:
#
#   verify   check its signature
#   settle   wait for any fetch of the object that is under way
#   look     find the stamp of the copy held
#   store    fetch a new copy, unless the one held has the new stamp already

sub vcl_init {
    # Tells a controller that the cache it was working on has been restarted.
    new cacheplan_boot = blob.blob(IDENTITY, "" + std.random(0, 100000000000));
}

sub vcl_recv {
    if (req.restarts > 0 && req.http.Cacheplan-Step) {
        call cacheplan_control_recv;
    }
    if (req.restarts > 0 && req.http.Cacheplan-Restart) {
        call cacheplan_resume;
    }
    unset req.http.Cacheplan-Step;
    unset req.http.Cacheplan-Held;
    unset req.http.Cacheplan-Hit;
    unset req.http.Cacheplan-Outlived;
    unset req.http.Cacheplan-Restart;
    unset req.http.Cacheplan-Cookies;
    if (req.restarts == 0 && req.http.Cacheplan-Action) {
        set req.http.Cacheplan-Step = "verify";
        return (pass);
    }
    call cacheplan_strip_control_headers;
    unset req.http.Cacheplan-Stamp;
    unset req.http.Cacheplan-Failure;
    unset req.http.Cacheplan-Scope;
    # The built-in rules follow: other methods, Authorization and Cookie bypass the cache.
}

sub cacheplan_resume {
    # Your vcl_recv has seen this request, and might rewrite it twice.
    if (req.http.Cacheplan-Restart == "purge") {
        unset req.http.Cacheplan-Restart;
        return (purge);
    }
    unset req.http.Cacheplan-Restart;
    if (req.http.Cacheplan-Cookies && req.http.Cacheplan-Scope !~ "^(@SCOPES@)") {
        return (pass);
    }
    return (hash);
}

sub vcl_req_cookie {
    # Some scopes serve in spite of these cookies. The origin still gets them on a miss.
    if (req.http.Cookie && req.http.Cookie ~ "^(?: *(?:@COOKIES@)(?:=[^;]*)?(?:;|$))*+ *$") {
        set req.http.Cacheplan-Cookies = "ignored";
        return;
    }
}

sub cacheplan_strip_control_headers {
    unset req.http.Cacheplan-Boot;
    unset req.http.Cacheplan-Expires;
    unset req.http.Cacheplan-Signature;
}

sub cacheplan_control_recv {
    # There is one planned copy of a URL, whatever headers it was fetched with.
    set req.hash_ignore_vary = true;
    if (req.http.Cacheplan-Scope == "any") {
        unset req.http.Host;
    } else {
        set req.http.Host = regsub(req.http.Cacheplan-Scope, "^[a-z]+:", "");
    }
    if (req.http.Cacheplan-Step != "look") {
        set req.grace = 0s;
    } else if (req.http.Cacheplan-Action == "drop") {
        return (purge);
    } else {
        set req.grace = 10y;
    }
    return (hash);
}

sub vcl_hash {
    if (req.http.Cacheplan-Step == "verify") {
        # The key's SHA-256 is the only digest in stock VCL. Using it for a signature keeps the
        # secret off the wire, and so out of varnishlog.
        hash_data(std.getenv("CACHEPLAN_TOKEN"));
        hash_data(req.http.Cacheplan-Action);
        hash_data(req.http.Cacheplan-Scope);
        hash_data(req.url);
        hash_data(req.http.Cacheplan-Stamp);
        hash_data(req.http.Cacheplan-Boot);
        hash_data(req.http.Cacheplan-Expires);
        hash_data(std.getenv("CACHEPLAN_TOKEN"));
        return (lookup);
    }
    if (!req.http.Cacheplan-Scope) {
        # The Host counts as your vcl_recv has left it.
        set req.http.Cacheplan-Scope =
            "host:" + regsub(req.http.Host.lower(), "@HOST_ENDING@$", "");
    }
    hash_data(req.http.Cacheplan-Scope);
    hash_data(req.url);
    if (req.http.Cacheplan-Step && req.http.Cacheplan-Scope == "ledger") {
        return (lookup);
    }
    # A vcl_hash of your own, appended to this file, adds to the key here.
}

sub vcl_builtin_hash {
    # The scope stands for the Host.
    return (lookup);
}

sub vcl_pass {
    if (req.http.Cacheplan-Step == "verify") {
        call cacheplan_verify;
        call cacheplan_strip_control_headers;
        set req.http.Cacheplan-Step = "settle";
        return (restart);
    }
}

sub cacheplan_verify {
    if (std.getenv("CACHEPLAN_TOKEN") !~ "(?s).") {
        return (synth(403, "varnishd has no CACHEPLAN_TOKEN; restart it with the secret set"));
    }
    if (req.http.Cacheplan-Signature != blob.encode(HEX, LOWER, req.hash)) {
        return (synth(403, "wrong secret; give varnishd and cacheplan the same CACHEPLAN_TOKEN"));
    }
    if (std.time(req.http.Cacheplan-Expires, now - 1s) < now) {
        return (synth(403, "the request has expired; set the clocks of both machines"));
    }
    if (req.http.Cacheplan-Boot != "-" &&
        req.http.Cacheplan-Boot != cacheplan_boot.encode(IDENTITY)) {
        return (synth(409, "restarted"));
    }
}

sub vcl_purge {
    if (req.http.Cacheplan-Step) {
        return (synth(200));
    }
    set req.http.Cacheplan-Restart = "purge";
    call cacheplan_next_scope;
}

sub cacheplan_next_scope {
    if (req.http.Cacheplan-Scope ~ "^host:") {
        set req.http.Cacheplan-Scope = "any";
        return (restart);
    }
    call cacheplan_ordinary_scope;
    unset req.http.Cacheplan-Restart;
}

sub vcl_hit {
    if (req.http.Cacheplan-Step) {
        set req.http.Cacheplan-Held = obj.http.Cacheplan-Stamp;
        set req.http.Cacheplan-Vary = obj.http.Vary;
        set req.http.Cacheplan-Hash = blob.encode(HEX, LOWER, req.hash);
        if (req.http.Cacheplan-Step == "store") {
            return (synth(200));
        }
        if (req.http.Cacheplan-Step == "look" && req.http.Cacheplan-Action == "store" &&
            req.http.Cacheplan-Held != req.http.Cacheplan-Stamp && obj.ttl > 0s && obj.age > 1ms) {
            # A fetch replaces only an expired copy, which serves in grace meanwhile. Varnish
            # rounds a TTL, so this one ends a little before now.
            cacheplan_purge.soft(0s - obj.age / 1000, 10y);
        }
        call cacheplan_next_step;
    }
    set req.http.Cacheplan-Hit = "yes";
    if (obj.http.Cacheplan-TTL && obj.age >= std.duration(obj.http.Cacheplan-TTL, 0s)) {
        set req.http.Cacheplan-Outlived = obj.http.Cacheplan-TTL;
    }
}

sub vcl_miss {
    if (req.http.Cacheplan-Step == "store") {
        return (fetch);
    }
    if (req.http.Cacheplan-Step) {
        unset req.http.Cacheplan-Held;
        call cacheplan_next_step;
    }
    set req.http.Cacheplan-Restart = "lookup";
    call cacheplan_next_scope;
    call cacheplan_unplanned_miss;
}

sub cacheplan_next_step {
    if (req.http.Cacheplan-Step == "settle") {
        set req.http.Cacheplan-Step = "look";
        return (restart);
    }
    if (req.http.Cacheplan-Action == "store" &&
        req.http.Cacheplan-Held != req.http.Cacheplan-Stamp) {
        set req.http.Cacheplan-Step = "store";
        unset req.http.Cacheplan-Held;
        return (restart);
    }
    return (synth(200));
}

sub vcl_deliver {
    if (req.http.Cacheplan-Step) {
        set req.http.Cacheplan-Held = resp.http.Cacheplan-Stamp;
        set req.http.Cacheplan-Vary = resp.http.Vary;
        set req.http.Cacheplan-Hash = blob.encode(HEX, LOWER, req.hash);
        return (synth(resp.status, resp.reason));
    }
    unset resp.http.Cacheplan-Stamp;
    unset resp.http.Cacheplan-TTL;
    call cacheplan_keep_fresh;
    if (req.http.Cacheplan-Hit) {
        set resp.http.X-Cache = "HIT";
    } else {
        set resp.http.X-Cache = "MISS";
    }
}

@FRESHNESS@
sub vcl_synth {
    set resp.http.X-Cache = "MISS";
    if (req.http.Cacheplan-Step) {
        set resp.http.Cacheplan-Boot = cacheplan_boot.encode(IDENTITY);
        set resp.http.Cacheplan-Held = req.http.Cacheplan-Held;
        set resp.http.Cacheplan-Vary = req.http.Cacheplan-Vary;
        set resp.http.Cacheplan-Hash = req.http.Cacheplan-Hash;
        return (deliver);
    }
}

# From here on, a Cacheplan-Stamp on the request marks a planned fetch.
sub vcl_backend_fetch {
    if (bereq.http.Cacheplan-Scope == "ledger") {
        return (error(200));
    }
    if (bereq.is_bgfetch && bereq.http.Cacheplan-Scope ~ "^(host:|any$)") {
        return (abandon);
    }
    if (bereq.http.Cacheplan-Stamp) {
        # The plan pays for whole objects, and Last-Modified misses changes within a second.
        unset bereq.http.If-Modified-Since;
        unset bereq.http.If-None-Match;
    }
    unset bereq.http.Cacheplan-Action;
    unset bereq.http.Cacheplan-Cookies;
    unset bereq.http.Cacheplan-Hash;
    unset bereq.http.Cacheplan-Hit;
    unset bereq.http.Cacheplan-Scope;
    unset bereq.http.Cacheplan-Step;
    unset bereq.http.Cacheplan-Vary;
}

sub vcl_backend_response {
    unset beresp.http.Cacheplan-TTL;
    if (!bereq.http.Cacheplan-Stamp) {
        call cacheplan_unplanned_response;
    } else {
        call cacheplan_refuse_unfit;
        if (beresp.ttl > 0s && beresp.ttl < 20y) {
            set beresp.http.Cacheplan-TTL = "" + (beresp.ttl + beresp.age) + "s";
        }
        # Your vcl_backend_response runs next, for its ESI and its headers, and may return.
        call cacheplan_prepare_copy;
    }
}

sub vcl_builtin_backend_response {
    call cacheplan_consider;
}

sub cacheplan_consider {
    if (bereq.http.Cacheplan-Stamp) {
        call cacheplan_refuse_unfit;
        call cacheplan_prepare_copy;
        std.log("cacheplan: planned copy, stamp " + bereq.http.Cacheplan-Stamp);
        return (deliver);
    }
    if (beresp.http.Cache-Control ~ "(?i)private|no-store|no-cache") {
        call vcl_beresp_hitmiss;
    }
}

sub cacheplan_refuse_unfit {
    # 502 is worth another try; 422 is not.
    if (beresp.status >= 500 || beresp.status == 408 || beresp.status == 429) {
        return (error(502, "the origin answered " + beresp.status));
    }
    if (beresp.status != 200) {
        return (error(422, "the origin answered " + beresp.status));
    }
    if (beresp.http.Set-Cookie) {
        return (error(422, "the answer sets a cookie"));
    }
    if (beresp.uncacheable || beresp.http.Cache-Control ~ "(?i)private|no-store|no-cache" ||
        beresp.http.Surrogate-Control ~ "(?i)no-store" || beresp.http.Vary ~ "\*") {
        return (error(422, "the answer is private, or forbids caching"));
    }
    if (beresp.http.Cache-Control ~ "(?i)(must|proxy)-revalidate") {
        return (error(422, "the answer has must-revalidate or proxy-revalidate, so it may not " +
            "be held past its own lifetime"));
    }
}

sub cacheplan_prepare_copy {
    call cacheplan_trim_vary;
    # Left for vcl_backend_error, should the body fail.
    set bereq.http.Cacheplan-Failure = "the answer was cut short, or the store is full";
    call cacheplan_choose_planned_store;
    # With streaming, a truncated body would replace the old copy and report success.
    set beresp.do_stream = false;
    set beresp.ttl = 10y;
    call cacheplan_hold;
}

sub cacheplan_trim_vary {
    set beresp.http.Vary = regsuball(beresp.http.Vary, "(?i)(^|,) *(?:@VARY@) *(?=,|$)", "");
    set beresp.http.Vary = regsub(beresp.http.Vary, "^[, ]+", "");
    if (beresp.http.Vary == "") {
        unset beresp.http.Vary;
    }
}

sub cacheplan_hold {
    set beresp.http.Cacheplan-Stamp = bereq.http.Cacheplan-Stamp;
    set beresp.grace = 10y;
    set beresp.keep = 0s;
}

sub vcl_backend_error {
    if (bereq.http.Cacheplan-Scope == "ledger") {
        set beresp.storage = storage.Transient;
        # Expired from the start, a page can be replaced however soon.
        set beresp.ttl = 0.001ms;
        call cacheplan_hold;
        return (deliver);
    }
    if (bereq.http.Cacheplan-Stamp) {
        if (beresp.status == 503 && bereq.http.Cacheplan-Failure) {
            set beresp.reason = bereq.http.Cacheplan-Failure;
        } else if (beresp.status == 503) {
            set beresp.reason = "the origin did not answer";
        }
        std.log("cacheplan: no planned copy, as " + beresp.reason);
        unset beresp.http.Cacheplan-Stamp;
        # An error that lived for any time would replace the old copy.
        set beresp.ttl = -1y;
        set beresp.grace = 0s;
        set beresp.keep = 0s;
        set beresp.uncacheable = true;
        return (deliver);
    }
}
