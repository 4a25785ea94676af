{#
  Fails for each key that has several rows, or a null where it may have none. The keys of totals also
  have a column for each attribute of --level, which are all the text columns there. A table that
  this output does not publish passes.
#}
{% test dlfm_key(model, key, nullable=[], has_levels=false) %}
  {% set found = adapter.get_columns_in_relation(model) if execute else [] %}
  {% if not found %}
    select 1 where 1 = 0
  {% else %}
    {% set names = [] %}
    {% for column in found if column.name in key or (has_levels and column.is_string()) %}
      {% do names.append(adapter.quote(column.name)) %}
    {% endfor %}
    select {{ names | join(", ") }}
    from {{ model }}
    group by {{ names | join(", ") }}
    having count(*) > 1
    {% for name in key if name not in nullable %} or {{ adapter.quote(name) }} is null {% endfor %}
  {% endif %}
{% endtest %}
