# A copy that has outlived its own lifetime would be stale on arrival, so that no browser or cache
# in front would keep it. For such a copy, vcl_hit puts that lifetime in Cacheplan-Outlived. Age
# stays true, and each lifetime in the headers that used to cover the whole stay here is renewed.

# This runs after your vcl_deliver, unless that returns.
sub vcl_builtin_deliver {
    if (req.http.Cacheplan-Outlived && resp.http.Cache-Control != req.http.Cacheplan-Renewed) {
        call cacheplan_keep_fresh;
    }
}

sub cacheplan_keep_fresh {
    if (!req.http.Cacheplan-Outlived || resp.http.Cache-Control ~ "(?i)(must|proxy)-revalidate") {
        return;
    }
    if (resp.http.Cache-Control ~ "(?i)\bmax-age=\d") {
        set resp.http.Cacheplan-Sent =
            regsub(resp.http.Cache-Control, "(?i).*?\bmax-age=(\d+).*", "\1");
        call cacheplan_renew;
        set resp.http.Cache-Control = regsub(resp.http.Cache-Control, "(?i)\bmax-age=\d+",
            "max-age=" + resp.http.Cacheplan-Sent);
    } else if (std.time(resp.http.Expires, now + 1s) <= now) {
        set resp.http.Cacheplan-Sent = std.integer(duration =
            std.time(resp.http.Expires, now) - std.time(resp.http.Date, now), fallback = 0);
        call cacheplan_renew;
        set resp.http.Expires =
            std.time(resp.http.Date, now) + 1s * std.integer(resp.http.Cacheplan-Sent, 0);
    }
    if (resp.http.Cache-Control ~ "(?i)\bs-maxage=\d") {
        set resp.http.Cacheplan-Sent =
            regsub(resp.http.Cache-Control, "(?i).*?\bs-maxage=(\d+).*", "\1");
        call cacheplan_renew;
        set resp.http.Cache-Control = regsub(resp.http.Cache-Control, "(?i)\bs-maxage=\d+",
            "s-maxage=" + resp.http.Cacheplan-Sent);
    }
    unset resp.http.Cacheplan-Sent;
    set req.http.Cacheplan-Renewed = resp.http.Cache-Control;
}

sub cacheplan_renew {
    # Cacheplan-Sent holds a lifetime in seconds. The renewed one runs for as long again from now,
    # but ends with the copy's stay here.
    if (std.duration(resp.http.Cacheplan-Sent + "s", 10y) > obj.age + 1s ||
        std.duration(resp.http.Cacheplan-Sent + "s", 0s) <
            std.duration(req.http.Cacheplan-Outlived, 0s) * 0.98) {
        return;
    }
    if (obj.ttl < 1s) {
        set resp.http.Cacheplan-Sent = std.integer(duration = obj.age + 1s);
    } else if (obj.ttl < std.duration(resp.http.Cacheplan-Sent + "s", 0s)) {
        set resp.http.Cacheplan-Sent = std.integer(duration = obj.age + obj.ttl);
    } else {
        set resp.http.Cacheplan-Sent =
            std.integer(duration = obj.age) + std.integer(resp.http.Cacheplan-Sent, 0);
    }
}
